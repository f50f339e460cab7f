// A command that fails or is killed leaves its loop devices and mounts behind. Only those over our own file are touched.
import { spawn } from "node:child_process";
import { readdirSync, readFileSync } from "node:fs";
import { setTimeout as sleep } from "node:timers/promises";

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
function mountsOf(device: string): string[] {
  const source = new RegExp(`^/dev/${device}(p\\d+)?$`);
  const unescaped = (path: string) =>
    path.replace(/\\([0-7]{3})/g, (_, code) => String.fromCharCode(parseInt(code, 8)));
  return readFileSync("/proc/self/mounts", "utf8")
    .split("\n")
    .map((line) => line.split(" "))
    .filter(([from = ""]) => source.test(from))
    .map(([, at = ""]) => unescaped(at))
    .reverse();
}

/**
 * The command may fail, for lack of rights or because the kernel was first. All that counts is whether the device is
 * released.
 */
const attempt = (program: string, ...args: string[]) =>
  new Promise((resolve) => {
    const env = { ...process.env, PATH: `${process.env.PATH}:/usr/sbin:/sbin` };
    // The program gets its own process group, so that a second Ctrl-C does not reach it.
    spawn(program, args, { env, stdio: "ignore", detached: true }).on("error", resolve).on("exit", resolve);
  });

/** Unmounts and detaches the loop devices over the file at a real `path`, and gives those that would not go. */
export async function releaseLoopDevices(path: string): Promise<string[]> {
  const isOurs = (device: string) => attributeOf(device, "backing_file") === path;
  const devices = loopDevices().filter(isOurs);
  for (const device of devices) {
    // A device with autoclear can be somebody else's a moment later, so each step checks the owner again.
    for (const mount of mountsOf(device)) if (isOurs(device)) await attempt("umount", "--lazy", "--", mount);
    if (attributeOf(device, "autoclear") === "0" && isOurs(device))
      await attempt("losetup", "--detach", `/dev/${device}`);
  }
  const deadline = performance.now() + RELEASE_TIMEOUT_MS;
  while (devices.some(isOurs) && performance.now() < deadline) await sleep(POLL_MS);
  return devices.filter(isOurs).map((device) => `/dev/${device}`);
}
