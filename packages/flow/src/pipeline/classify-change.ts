import { realpathSync } from "node:fs";
import { relative } from "node:path";
import { messageOf } from "@guestio/errors";
import picomatch from "picomatch";
import { step } from "../graph/step.ts";
import type { StepContext } from "../graph/step-context.ts";
import type { ReadEnd } from "../graph/variable.ts";
import { errorAt, YamlItem } from "../workflow/yaml-item.ts";
import { targetBranch } from "./supply.ts";

export type Change = "product" | "non-product";

function readConfig(file: string): (path: string) => boolean {
  const root = YamlItem.load(file);
  const { version, non_product } = root.fields(["version", "non_product"]);
  if (version?.value !== 1) throw errorAt(version ?? root, 'the file needs "version: 1"');
  if (!non_product) throw errorAt(root, 'the file needs "non_product", a list of globs');
  const globs = non_product.list().map((glob) => glob.text());
  // picomatch would let "!a" in a list match all but a, and so nearly every file.
  const ignore = globs.filter((glob) => glob.startsWith("!")).map((glob) => glob.slice(1));
  const wanted = globs.filter((glob) => !glob.startsWith("!"));
  const isListed = picomatch(wanted, { dot: true, ignore });
  return (path) => isListed(path);
}

/** Why this is a change to the product, or nothing if it is not. */
async function productReason(
  config: string,
  branch: string | null,
  { exec }: StepContext,
): Promise<string | undefined> {
  if (branch === null) return "this is not the CI run of a pull request";
  const git = async (...args: string[]) => (await exec("git", args, { quiet: true })).stdout.replace(/\n$/, "");
  const isNonProduct = readConfig(config);
  const configPath = relative(await git("rev-parse", "--show-toplevel"), realpathSync(config));
  const base = await git("merge-base", `refs/remotes/origin/${branch}`, "HEAD");
  // Without rename detection, a rename shows under both its names.
  const diff = await git(
    "diff",
    "--name-only",
    "-z",
    "--no-renames",
    "--no-relative",
    "--ignore-submodules=none",
    base,
    "HEAD",
    "--",
  );
  const changed = diff.split("\0").filter((path) => path !== "");
  if (changed.length === 0) return "no file differs from the merge base";
  // A change must not be able to excuse itself by editing the globs.
  const path = changed.find((each) => each === configPath || !isNonProduct(each));
  return path === undefined ? undefined : `it touches ${JSON.stringify(path)}`;
}

/**
 * Classifies a pull request: "non-product" if every file that it changes matches the globs in `config`.
 * Any error, and any other kind of run, gives "product".
 */
export function classifyChange(config: string): ReadEnd<Change> {
  const classify = step({
    title: "classify the change",
    inputs: { branch: targetBranch },
    async run({ branch }, context): Promise<Change> {
      const reason = await productReason(config, branch, context).catch(
        (thrown) => `it could not be classified: ${messageOf(thrown)}`,
      );
      context.log(reason === undefined ? "a non-product change" : `a product change, as ${reason}`);
      return reason === undefined ? "non-product" : "product";
    },
  });
  return classify.map((change) => change);
}
