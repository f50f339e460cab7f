// Who may connect to the Unix sockets of a disk.
import { execFile } from "node:child_process";
import { chmod, chown } from "node:fs/promises";
import { promisify } from "node:util";
import { GuestioError, invalidArgument, messageOf } from "@guestio/errors";
import type { DiskSettings } from "../settings.ts";

export function checkSocketMode(mode: string | undefined): void {
  if (mode === undefined || /^(0o?)?[0-7]{3}$/.test(mode)) return;
  throw invalidArgument(`--socket-mode takes three octal digits, such as 660, not ${JSON.stringify(mode)}`);
}

/** Node cannot look a group up, and /etc/group lacks those of a directory service. */
async function groupIdOf(group: string): Promise<number> {
  if (/^\d{1,9}$/.test(group)) return Number(group);
  const { stdout } = await promisify(execFile)("getent", ["group", "--", group]).catch(() => ({ stdout: "" }));
  const id = /^[^:]*:[^:]*:(\d+):/.exec(stdout)?.[1];
  if (id === undefined) throw invalidArgument(`--socket-group: there is no group ${JSON.stringify(group)}`);
  return Number(id);
}

/** A new socket is for its owner alone. The group comes first, so that the old one never has access. */
export async function grantAccess(path: string, { socketMode, socketGroup }: DiskSettings): Promise<void> {
  const mode = socketMode ?? (socketGroup === undefined ? undefined : "660");
  const groupId = socketGroup === undefined ? undefined : await groupIdOf(socketGroup);
  try {
    if (groupId !== undefined) await chown(path, -1, groupId);
    if (mode !== undefined) await chmod(path, Number.parseInt(mode.slice(-3), 8));
  } catch (cause) {
    throw new GuestioError("SOCKET_ACCESS", `${path}: cannot set who may connect: ${messageOf(cause)}`, { cause });
  }
}
