import { access, constants } from "node:fs/promises";
import { dirname, resolve } from "node:path";
import { openFailure } from "@guestio/disk";
import { invalidArgument } from "@guestio/errors";
import { parseLayers } from "@guestio/source";
import type { CommandLine } from "../jobs/command-line.ts";
import type { Job } from "../jobs/job.ts";
import { statusOf } from "../session/lay-out.ts";
import type { Assignment } from "../session/plan.ts";
import { identityOf } from "../session/target.ts";

const tracesOf = ({ layers }: Job) =>
  parseLayers(layers).flatMap(({ name, settings: { file } }) => (name === "trace" && file ? String(file) : []));

/** Finds out before a long run that its results could not be saved, or would be saved over one of its inputs. */
export async function checkOutputs(
  { output, report, markdown, baseline, jobFiles }: CommandLine,
  copies: readonly Assignment[],
): Promise<void> {
  const inputs = baseline === undefined ? jobFiles : [...jobFiles, baseline];
  const jobs = copies.filter(({ copy }) => copy === 0).map(({ job }) => job);
  const paths = [...inputs, ...jobs.flatMap(({ iolog }) => iolog ?? [])].map((path) => resolve(path));
  const taken = new Set([...paths, ...copies.flatMap(({ sources }) => sources)].map(identityOf));
  const take = (writer: string, path: string) => {
    const identity = identityOf(resolve(path));
    if (taken.has(identity)) throw invalidArgument(`${writer} would overwrite ${path}, which the run also uses`);
    taken.add(identity);
  };
  for (const path of new Set(jobs.flatMap(tracesOf))) take("the trace layer", path);
  for (const [flag, path] of Object.entries({ output, report, markdown })) {
    if (path === undefined) continue;
    take(`--${flag}`, path);
    const status = await statusOf(path);
    if (status?.isDirectory() || status?.isBlockDevice()) throw invalidArgument(`--${flag}: ${path} is not a file`);
    await access(status ? path : dirname(path), constants.W_OK).catch((error) => {
      throw invalidArgument(openFailure(path, "write", error).message);
    });
  }
}
