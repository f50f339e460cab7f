// A command that fails or is killed leaves loop devices, mounts and files behind. Only those of our own folder are
// touched.
import { spawn } from "node:child_process";
import { readdirSync, readFileSync } from "node:fs";
import { rm } from "node:fs/promises";
import { join } from "node:path";
import { setTimeout as sleep } from "node:timers/promises";
import { messageOf } from "@guestio/errors";

/** Takes a remark for the user. */
export type Note = (line: string) => void;

const POLL_MS = 5;
const RELEASE_TIMEOUT_MS = 10_000;

function attributeOf(device: string, name: string): string | undefined {
  try {
    return readFileSync(`/sys/block/${device}/loop/${name}`, "utf8").trimEnd();
  } catch {
    return undefined; // The device is free.
  }
}

function loopDevices(): string[] {
  try {
    return readdirSync("/sys/block").filter((name) => name.startsWith("loop"));
  } catch {
    return []; // A container may have no sysfs.
  }
}

/** Lists the latest mount first, as it may lie on an earlier one. */
function mounts(): { source: string; path: string }[] {
  const unescaped = (path: string) =>
    path.replace(/\\([0-7]{3})/g, (_, code) => String.fromCharCode(parseInt(code, 8)));
  return readFileSync("/proc/self/mounts", "utf8")
    .split("\n")
    .map((line) => line.split(" "))
    .map(([source = "", path = ""]) => ({ source, path: unescaped(path) }))
    .reverse();
}

const isWithin = (top: string, path: string) => `${path}/`.startsWith(`${top}/`);

/** The program may fail, for lack of rights or because the kernel was first, so callers check the outcome. */
const attempt = (program: string, ...args: string[]) =>
  new Promise((resolve) => {
    const env = { ...process.env, PATH: `${process.env.PATH}:/usr/sbin:/sbin` };
    // The program gets its own process group, so that a second Ctrl-C does not reach it.
    spawn(program, args, { env, stdio: "ignore", detached: true }).on("error", resolve).on("exit", resolve);
  });

const unmount = (path: string) => attempt("umount", "--lazy", "--no-canonicalize", "--", path);

/** Unmounts and detaches the loop devices over the files in `folder`, which is a real path. */
async function releaseLoopDevices(folder: string, note: Note): Promise<void> {
  const fileOf = (device: string) => attributeOf(device, "backing_file") ?? "";
  const isOurs = (device: string) => isWithin(folder, fileOf(device));
  // A device over a file in another device's file system has the longer path, and must go first.
  const devices = loopDevices()
    .filter(isOurs)
    .sort((a, b) => fileOf(b).length - fileOf(a).length);
  for (const device of devices) {
    const partition = new RegExp(`^/dev/${device}(p\\d+)?$`);
    // A device with autoclear can be somebody else's a moment later, so each step checks the owner again.
    for (const { source, path } of mounts()) if (partition.test(source) && isOurs(device)) await unmount(path);
    if (attributeOf(device, "autoclear") === "0" && isOurs(device))
      await attempt("losetup", "--detach", `/dev/${device}`);
  }
  const deadline = performance.now() + RELEASE_TIMEOUT_MS;
  while (devices.some(isOurs) && performance.now() < deadline) await sleep(POLL_MS);
  for (const device of devices.filter(isOurs)) note(`/dev/${device} is still in use, and could not be detached`);
}

/** Removes a file or folder at a real `path`. It never reaches into a mount, whose files may be the user's own. */
export async function removeScratch(path: string, note: Note): Promise<void> {
  const mounted = () => mounts().filter((mount) => isWithin(path, mount.path));
  for (const mount of mounted()) await unmount(mount.path);
  const [stuck] = mounted();
  if (stuck) return note(`${stuck.path} is still mounted, so ${path} was not removed`);
  await rm(path, { recursive: true, force: true }).catch((error) => note(`cannot remove ${path}: ${messageOf(error)}`));
}

/** Takes away all that a command left in `folder` but for the file `spared`, as the next command would find it. */
export async function clearFolder(folder: string, spared: string | undefined, note: Note): Promise<void> {
  await releaseLoopDevices(folder, note);
  for (const name of readdirSync(folder)) if (name !== spared) await removeScratch(join(folder, name), note);
}
