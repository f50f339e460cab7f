import { setTimeout as sleep } from "node:timers/promises";
import { codeOf } from "@guestio/errors";
import { addonProblem, isLockedByOther, trySetLock } from "@guestio/native";
import { DiskError } from "../../errors.ts";

/** A killed process's ring holds its files for some milliseconds more. */
const LOCK_TIMEOUT_MS = 1000;
const RETRY_MS = 20;

/**
 * QEMU takes shared locks on single bytes: those from 100 for the permissions that it uses, and those from 200 for the
 * ones that it forbids others. Each permission is an offset from those bases.
 */
const [READ, WRITE, RESIZE] = [0, 1, 3];
const [USED, FORBIDDEN] = [100, 200];

interface Permissions {
  readonly uses: readonly number[];
  readonly forbids: readonly number[];
}

/** These are the permissions of `qemu-nbd` on a qcow2 image, with and without `--read-only`. */
const READER: Permissions = { uses: [READ], forbids: [WRITE, RESIZE] };
const WRITER: Permissions = { uses: [READ, WRITE, RESIZE], forbids: [WRITE, RESIZE] };
const SHARED_WRITER: Permissions = { uses: [READ, WRITE], forbids: [WRITE] };

const NO_LOCKS_HERE = ["ENOLCK", "ENOTSUP", "ENOSYS", "EINVAL"];

/** This fails under an exclusive lock, such as the one that guestio 0.1.0 takes on the whole file to write. */
function tryLockBytes(fd: number, { uses, forbids }: Permissions): boolean {
  const take = (base: number) => (permission: number) => trySetLock(fd, "shared", base + permission, 1);
  return uses.every(take(USED)) && forbids.every(take(FORBIDDEN));
}

function hasConflict(fd: number, { uses, forbids }: Permissions): boolean {
  const isTaken = (base: number) => (permission: number) => isLockedByOther(fd, base + permission);
  return uses.some(isTaken(FORBIDDEN)) || forbids.some(isTaken(USED));
}

function tryLock(fd: number, readOnly: boolean, shared: boolean): boolean {
  if (shared) {
    // A shared open is never refused. A shared writer takes lock bytes that others can see, unless an unshared writer
    // already holds its own.
    if (!readOnly && !isLockedByOther(fd, USED + RESIZE)) tryLockBytes(fd, SHARED_WRITER);
    return true;
  }
  const permissions = readOnly ? READER : WRITER;
  // Lock first and check second, or two processes that start together could both find no conflict.
  if (tryLockBytes(fd, permissions) && !hasConflict(fd, permissions)) return true;
  trySetLock(fd, "none", 0, 0);
  return false;
}

/** Keeps a writer apart from all others, and readers apart from writers, until `fd` is closed. */
export async function lockFile(path: string, fd: number, readOnly: boolean, shared: boolean): Promise<void> {
  if (addonProblem() !== undefined) return;
  try {
    for (let waited = 0; waited <= LOCK_TIMEOUT_MS; waited += RETRY_MS) {
      if (tryLock(fd, readOnly, shared)) return;
      await sleep(RETRY_MS);
    }
  } catch (error) {
    if (NO_LOCKS_HERE.includes(codeOf(error) ?? "")) return;
    throw error;
  }
  throw new DiskError("DISK_LOCKED", `${path}: it is locked, as it is already open${readOnly ? " for writing" : ""}`);
}
