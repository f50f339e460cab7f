// `guestio serve` and nbdkit serve the same cached file to fio, over Unix sockets.
import type { Benchmark } from "./support/compare.ts";
import { FIO, figureIn, job, type Unit } from "./support/jobs.ts";
import { GUESTIO } from "./support/programs.ts";
import { rawFile } from "./support/scratch.ts";
import { compareServers, type ServerSetting } from "./support/servers.ts";

const nbdkit = (path: string, threads: number): ServerSetting => ({
  name: `nbdkit, ${threads} ${threads === 1 ? "thread" : "threads"}`,
  command: (socket) => ["nbdkit", "--foreground", `--threads=${threads}`, "--unix", socket, "file", `file=${path}`],
});

const againstNbdkit = (work: string, target: number, unit: Unit, options: string): Benchmark => ({
  work: `NBD, ${work}`,
  unit,
  target,
  async measure() {
    const file = await rawFile({ cached: true });
    return compareServers(
      file,
      (socket) => [...GUESTIO, "serve", file.path, "--no-direct", "--nbd", socket],
      [1, 4, 16].map((threads) => nbdkit(file.path, threads)),
      (socket) => ({
        ...job(FIO, unit, `--ioengine=nbd --gtod_reduce=1 ${options}`, `--uri=nbd+unix:///?socket=${socket}`),
        requestsIn: (output) => figureIn(output, "total_ios"),
      }),
    );
  },
});

export const benchmarks: Benchmark[] = [
  againstNbdkit("read", 1.4, "IOPS", "--rw=randread --bs=4k --iodepth=32"),
  againstNbdkit("write", 1, "IOPS", "--rw=randwrite --bs=4k --iodepth=32"),
  againstNbdkit("1 MiB sequential read at depth 8", 1, "MiB/s", "--rw=read --bs=1m --iodepth=8"),
  againstNbdkit("1 MiB sequential write at depth 8", 1, "MiB/s", "--rw=write --bs=1m --iodepth=8"),
];
