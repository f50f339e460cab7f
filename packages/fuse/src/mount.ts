// Mounts with the system call where this process may, and otherwise through the setuid program fusermount3.
import { spawn } from "node:child_process";
import { once } from "node:events";
import { constants } from "node:fs";
import { readFile, stat } from "node:fs/promises";
import { codeOf, printable } from "@guestio/errors";
import { closeDescriptor, detachMount, mountFuse, receiveFrom, socketPair } from "@guestio/native";
import { MAX_TRANSFER } from "./protocol.ts";

const NAME = "guestio";
/** The kernel checks the file's mode and owner, so `allow_other` by itself lets nobody in but root. */
const OPTIONS = ["default_permissions", `max_read=${MAX_TRANSFER}`];

const lacksPrivilege = (thrown: unknown) => codeOf(thrown) === "EPERM";

/** Mounts on the regular file `path`, and gives the descriptor of the connection. */
export async function mount(path: string, readOnly: boolean): Promise<number> {
  const owner = [`user_id=${process.geteuid?.()}`, `group_id=${process.getegid?.()}`];
  const options = [...OPTIONS, ...owner, "allow_other", `rootmode=${constants.S_IFREG.toString(8)}`];
  try {
    return mountFuse(NAME, path, options, readOnly);
  } catch (thrown) {
    if (!lacksPrivilege(thrown)) throw thrown;
    return mountThroughFusermount(path, readOnly);
  }
}

/** Unmounts `path` if it is a FUSE mount that has lost its server. A live one is somebody else's, and stays. */
export async function removeDeadMount(path: string): Promise<void> {
  const code = await stat(path).then(() => undefined, codeOf);
  if (code !== "ENOTCONN" && code !== "ECONNABORTED") return;
  try {
    detachMount(path);
  } catch (thrown) {
    if (!lacksPrivilege(thrown)) throw thrown;
    await fusermount(["-u", "-z", "--", path]);
  }
}

async function mountThroughFusermount(path: string, readOnly: boolean): Promise<number> {
  const options = [...OPTIONS, `fsname=${NAME}`, `subtype=${NAME}`, readOnly ? "ro" : "rw"];
  if (await mayAllowOthers()) options.push("allow_other");
  const [ours, theirs] = socketPair();
  try {
    await fusermount(["-o", options.join(), "--", path], theirs);
    const descriptors: number[] = [];
    receiveFrom(ours, new Uint8Array(1), descriptors);
    if (descriptors[0] === undefined) throw new Error("fusermount3 sent no descriptor");
    return descriptors[0];
  } finally {
    closeDescriptor(ours);
    closeDescriptor(theirs);
  }
}

const mayAllowOthers = () =>
  readFile("/etc/fuse.conf", "utf8").then(
    (text) => /^\s*user_allow_other\s*(#.*)?$/m.test(text),
    () => false,
  );

/** `socket` is where a mount's descriptor is to be sent. */
async function fusermount(args: readonly string[], socket?: number): Promise<void> {
  const child = spawn("fusermount3", args, {
    stdio: ["ignore", "ignore", "pipe", socket ?? "ignore"],
    env: { ...process.env, _FUSE_COMMFD: "3" },
  });
  let complaint = "";
  child.stderr?.on("data", (text) => {
    complaint += text;
  });
  const [status, signal] = await once(child, "close").catch((cause) => {
    if (codeOf(cause) !== "ENOENT") throw cause;
    throw new Error("a user who may not mount needs fusermount3, from the package fuse3", { cause });
  });
  if (status !== 0) throw new Error(printable(complaint.trim()) || `fusermount3 ended with ${signal ?? status}`);
}
