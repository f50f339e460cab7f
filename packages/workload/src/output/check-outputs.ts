import { access, constants } from "node:fs/promises";
import { dirname, resolve } from "node:path";
import { openFailure } from "@guestio/disk";
import { invalidArgument } from "@guestio/errors";
import type { CommandLine } from "../jobs/command-line.ts";
import { statusOf } from "../session/lay-out.ts";
import { identityOf } from "../session/target.ts";

/** Finds out before a long run that its results could not be saved, or would be saved over one of its inputs. */
export async function checkOutputs(
  { output, report, markdown, baseline, jobFiles }: CommandLine,
  sources: readonly string[],
): Promise<void> {
  const inputs = baseline === undefined ? jobFiles : [...jobFiles, baseline];
  const taken = new Set([...inputs.map((path) => resolve(path)), ...sources].map(identityOf));
  for (const [flag, path] of Object.entries({ output, report, markdown })) {
    if (path === undefined) continue;
    const identity = identityOf(resolve(path));
    if (taken.has(identity)) throw invalidArgument(`--${flag} would overwrite ${path}, which the run also uses`);
    taken.add(identity);
    const status = await statusOf(path);
    if (status?.isDirectory() || status?.isBlockDevice()) throw invalidArgument(`--${flag}: ${path} is not a file`);
    await access(status ? path : dirname(path), constants.W_OK).catch((error) => {
      throw invalidArgument(openFailure(path, "write", error).message);
    });
  }
}
