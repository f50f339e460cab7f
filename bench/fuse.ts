// `guestio serve --fuse` and qemu-storage-daemon show the same cached file to fio, which bypasses the page cache.
import type { Benchmark } from "./support/compare.ts";
import { FIO, figureIn, job, type Unit } from "./support/jobs.ts";
import { type Command, GUESTIO } from "./support/programs.ts";
import { rawFile } from "./support/scratch.ts";
import { compareServers, type ServerSetting } from "./support/servers.ts";

/** A server mounts in a namespace of its own, which `link` leads into. Killing it then leaves no mount behind. */
function inNamespace(link: string, serverAt: (file: string) => Command): Command {
  const file = `${link}.mount`;
  const script = 'touch "$1" && ln -s "/proc/$$/root$1" "$2" && shift 2 && exec "$@"';
  const unshare = process.getuid?.() === 0 ? ["--mount"] : ["--mount", "--map-root-user"];
  return ["unshare", ...unshare, "sh", "-c", script, "sh", file, link, ...serverAt(file)];
}

const qemu = (path: string, aio: string): ServerSetting => ({
  name: `qemu-storage-daemon, aio=${aio}`,
  command: (link) =>
    inNamespace(link, (file) => [
      "qemu-storage-daemon",
      ...["--blockdev", `driver=file,node-name=disk,filename=${path},aio=${aio},locking=off`],
      ...["--export", `type=fuse,id=export,node-name=disk,mountpoint=${file},writable=on`],
    ]),
});

const againstQemu = (work: string, target: number, unit: Unit, options: string): Benchmark => ({
  work: `FUSE, ${work}`,
  unit,
  target,
  async measure() {
    const disk = await rawFile({ cached: true });
    return compareServers(
      disk,
      (link) => inNamespace(link, (file) => [...GUESTIO, "serve", disk.path, "--no-direct", "--fuse", file]),
      ["io_uring", "threads"].map((aio) => qemu(disk.path, aio)),
      (link) => ({
        ...job(FIO, unit, `--direct=1 --gtod_reduce=1 ${options}`, `--filename=${link}`),
        requestsIn: (output) => figureIn(output, "total_ios"),
      }),
    );
  },
});

export const benchmarks: Benchmark[] = [
  againstQemu("read", 1.2, "IOPS", "--ioengine=libaio --rw=randread --bs=4k --iodepth=32"),
  againstQemu("read at depth 1", 1.2, "IOPS", "--ioengine=psync --rw=randread --bs=4k"),
];
