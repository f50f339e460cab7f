// What figures depend on besides the job: the machine, and where each disk's file lies.
import { existsSync, readFileSync, realpathSync, statSync } from "node:fs";
import { arch, availableParallelism, cpus, release, totalmem, type } from "node:os";
import { dirname, resolve } from "node:path";
import { isPath } from "../jobs/paths.ts";
import { formatAmount } from "../results/units.ts";

export type Facts = Readonly<Record<string, string>>;

export const machineFacts = (): Facts => ({
  processor: `${cpus()[0]?.model ?? arch()}, ${availableParallelism()} cores`,
  memory: formatAmount(totalmem()),
  system: `${type()} ${release()} ${arch()}`,
  node: process.versions.node,
});

function textOf(path: string): string | undefined {
  try {
    return readFileSync(path, "utf8").trim() || undefined;
  } catch {
    return undefined;
  }
}

/** Such as "/dev/sda1 (Samsung SSD 870)". A partition has the model of its disk. */
function describeDevice(path: string): string {
  const name = path.startsWith("/dev/") && existsSync(path) ? realpathSync(path).slice("/dev/".length) : undefined;
  const folder = `/sys/class/block/${name}`;
  const model = name && (textOf(`${folder}/device/model`) ?? textOf(`${folder}/../device/model`));
  return model ? `${path} (${model})` : path;
}

/** proc(5): the kernel writes a space in a path as `\040`. */
const unescaped = (field: string) =>
  field.replace(/\\([0-7]{3})/g, (_, code) => String.fromCharCode(Number(`0o${code}`)));

/** The file system that holds a real path, by the text of /proc/self/mountinfo. */
export function mountOf(path: string, mountInfo: string): { type: string; source: string } | undefined {
  const mounts = mountInfo.split("\n").flatMap((line) => {
    const [, point = "", type = "", source = ""] =
      /^(?:\S+ ){4}(\S+) .*? - (\S+) (\S*)/.exec(line)?.map(unescaped) ?? [];
    return point !== "" && `${path}/`.startsWith(point === "/" ? point : `${point}/`) ? { point, type, source } : [];
  });
  // Of several mounts at one point, the last covers the others.
  return mounts.toSorted((one, other) => one.point.length - other.point.length).at(-1);
}

/** Such as "ext4 on /dev/vda". A file that is not laid out yet will be where its folder is. */
export function storageOf(source: string): string | undefined {
  if (!isPath(source)) return undefined;
  let path = resolve(source);
  while (!existsSync(path)) path = dirname(path);
  path = realpathSync(path);
  if (statSync(path).isBlockDevice()) return `block device ${describeDevice(path)}`;
  const mount = mountOf(path, textOf("/proc/self/mountinfo") ?? "");
  if (mount === undefined) return undefined;
  // Any other mount source is a word such as "tmpfs", or may name a user and a server.
  return mount.source.startsWith("/dev/") ? `${mount.type} on ${describeDevice(mount.source)}` : mount.type;
}
