// The pages of the manual, in a checkout or an installed package.
import { existsSync, readdirSync, readFileSync } from "node:fs";
import { dirname, join } from "node:path";
import { expect, test } from "vitest";
import { testLacking, testWith } from "./peers.ts";
import { CHECKOUT, run } from "./run.ts";

export const PAGES = [
  "README.md",
  "CONTRIBUTING.md",
  ...readdirSync(`${CHECKOUT}docs`)
    .filter((name) => name.endsWith(".md"))
    .map((name) => `docs/${name}`),
];

const BLOCK = /^```(\w*)\n(.*?)^```$/gms;

export const blocksOf = (page, language) =>
  [...readFileSync(CHECKOUT + page, "utf8").matchAll(BLOCK)]
    .filter((match) => match[1] === language)
    .map((match) => ({
      page,
      line: match.input.slice(0, match.index).split("\n").length,
      code: match[2],
      output: /^\n\n```text\n(.*?\n)```/s.exec(match.input.slice(match.index + match[0].length))?.[1],
    }));

function testWithFuse() {
  if (!existsSync("/dev/fuse")) return testLacking("/dev/fuse is missing: load the module fuse");
  return process.getuid() === 0 ? test : testWith({ fusermount3: "fuse3" });
}

/** Makes a test of each block of commands in the README. */
export function testReadmeCommands(runBlock) {
  for (const block of blocksOf("README.md", "sh").filter(({ code }) => code.startsWith("guestio"))) {
    const blockTest = block.code.includes("crash run") ? testWithFuse() : test;
    blockTest(`the commands at ${block.page}:${block.line} run`, () => runBlock(block));
  }
}

/** Runs a block in a project that has guestio installed. It must print each line that is shown after it, but for figures and folders. */
export async function runCommands({ code, output = "" }, cwd, env = process.env) {
  // A reader waits for a server to say that it listens, and for it to end.
  const wait =
    'until grep -qs ^listening server.out; do kill -0 $!; sleep 0.1; done; trap "kill $! 2>&- || :; wait" EXIT';
  const script = code.replace(/ &$/gm, () => ` >server.out &\n${wait}`);
  const PATH = `${cwd}/node_modules/.bin:${env.PATH}`;
  const { status, stdout, stderr } = await run("bash", ["-ec", script], { cwd, env: { ...env, PATH } });
  expect(status, stderr).toBe(0);
  const shapesOf = (text) =>
    text
      .replace(/\/\S*\//g, "")
      .replace(/\d+(\.\d+)?/g, "N")
      .split("\n");
  expect(shapesOf(stdout)).toEqual(expect.arrayContaining(shapesOf(output).filter(Boolean)));
}

const proseOf = (path) => readFileSync(path, "utf8").replace(BLOCK, "");
const anchorsOf = (path) =>
  [...proseOf(path).matchAll(/^#+ (.*)/gm)].map(([, title]) =>
    title
      .toLowerCase()
      .replace(/[^\w -]/g, "")
      .replaceAll(" ", "-"),
  );

/** The links of a page under `root` that lead to no file, or to no heading in it. */
export function brokenLinksOf(root, page) {
  return [...proseOf(join(root, page)).matchAll(/\]\((?!https?:)([^)#\s]*)(?:#([^)\s]+))?\)/g)].flatMap(
    ([link, file, anchor]) => {
      const target = file === "" ? join(root, page) : join(root, dirname(page), file);
      return existsSync(target) && (anchor === undefined || anchorsOf(target).includes(anchor))
        ? []
        : [`${page}: ${link}`];
    },
  );
}
