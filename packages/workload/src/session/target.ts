import { realpathSync } from "node:fs";
import { basename, dirname, join, resolve } from "node:path";
import type { OpenDiskOptions } from "@guestio/source";
import { isPath } from "../jobs/paths.ts";
import type { CopyAtFile } from "../load/task.ts";
import type { Assignment } from "./plan.ts";

function realPathOf(path: string): string {
  try {
    return realpathSync(path);
  } catch {
    // A file that is yet to be made must not change its identity then.
    return dirname(path) === path ? path : join(realPathOf(dirname(path)), basename(path));
  }
}

/** The same for all spellings of one path. */
export const identityOf = (source: string): string => (isPath(source) ? realPathOf(resolve(source)) : source);

/** A copy of a job at one of its sources. */
export interface User extends CopyAtFile {
  readonly assignment: Assignment;
  readonly source: string;
  readonly open: OpenDiskOptions;
}

/** The users of one source. */
export type Users = readonly [User, ...User[]];

export function byTarget(assignments: readonly Assignment[]): Map<string, Users> {
  const targets = new Map<string, [User, ...User[]]>();
  for (const assignment of assignments) {
    const { job, copy, number, group, open, sources } = assignment;
    for (const [file, source] of sources.entries()) {
      const user = { job, copy, number, group, open, assignment, source, file, fileCount: sources.length };
      const identity = identityOf(source);
      const users = targets.get(identity);
      if (users) users.push(user);
      else targets.set(identity, [user]);
    }
  }
  return targets;
}
