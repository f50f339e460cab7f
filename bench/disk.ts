// guestio and fio run the same job on the same file. Jobs are 4 KiB and random at depth 32, unless a row says otherwise.
import type { AwaitJob } from "./support/await-job.ts";
import type { Benchmark } from "./support/compare.ts";
import { CACHED, DIRECT, FIO, GUESTIO_BENCH, job, scriptJob, type Unit } from "./support/jobs.ts";
import { inCheckout } from "./support/programs.ts";
import { rawFile } from "./support/scratch.ts";
import { type Named, sideBySide } from "./support/side-by-side.ts";

/** A name for the table, and options that only fio gets. */
type FioSetting = readonly [name: string, options: string];

const PLAIN: FioSetting = ["fio io_uring", ""];
const REGISTERED: FioSetting = ["fio io_uring, registered", "--fixedbufs --registerfiles"];
const BATCHED: FioSetting = [
  "fio io_uring, batched",
  "--fixedbufs --registerfiles --iodepth_batch_submit=32 --iodepth_batch_complete_max=32",
];

interface Job {
  readonly rw: "randread" | "randwrite" | "read" | "write";
  readonly cached: boolean;
  readonly depth?: number;
  readonly engine?: "io_uring" | "psync";
  readonly bs?: "4k" | "1m";
  readonly guestLayout?: "contiguous" | "scattered";
}

const optionsOf = ({ rw, cached, depth = 32, engine = "io_uring", bs = "4k" }: Job) =>
  `--ioengine=${engine} --rw=${rw} --bs=${bs} --iodepth=${depth} ${cached ? CACHED : DIRECT}`;

const unitOf = ({ bs }: Job): Unit => (bs === "1m" ? "MiB/s" : "IOPS");

function fioSettingsFor({ rw, cached, depth, engine }: Job): FioSetting[] {
  if (engine === "psync") return [["fio psync", ""]];
  if (depth === 1) return [REGISTERED, PLAIN];
  return rw === "randwrite" || (rw === "randread" && !cached)
    ? [REGISTERED, BATCHED, PLAIN]
    : [BATCHED, REGISTERED, PLAIN];
}

const fioOn = (path: string, load: Job): Named[] =>
  fioSettingsFor(load).map(([name, options]) => ({
    name,
    ...job(FIO, unitOf(load), `${optionsOf(load)} ${options}`, `--filename=${path}`),
  }));

function guestioOn(path: string, load: Job, ...flags: string[]) {
  const options = `${optionsOf(load)} --guest-layout=${load.guestLayout ?? "contiguous"}`;
  return job(GUESTIO_BENCH, unitOf(load), options, `--filename=${path}`, ...flags);
}

const againstFio = (work: string, target: number, load: Job): Benchmark => ({
  work: `bench, ${work}`,
  unit: unitOf(load),
  target,
  async measure() {
    const { path, prepare } = await rawFile(load);
    return sideBySide(guestioOn(path, load), fioOn(path, load), prepare);
  },
});

const CACHED_READ: Job = { rw: "randread", cached: true };
const CACHED_WRITE: Job = { rw: "randwrite", cached: true };
const DIRECT_READ: Job = { rw: "randread", cached: false };
const DIRECT_WRITE: Job = { rw: "randwrite", cached: false };

const throughTrace = (work: string, reads: Job): Benchmark => ({
  work: `bench, ${work} through the trace layer`,
  unit: "IOPS",
  target: 0.9,
  async measure() {
    const { path, prepare } = await rawFile(reads);
    const bare = { name: "guestio without it", ...guestioOn(path, reads) };
    return sideBySide(guestioOn(path, reads, `--layer=trace:file=${path}.iolog`), [bare], prepare);
  },
});

export const benchmarks: Benchmark[] = [
  againstFio("cached read", 0.95, CACHED_READ),
  againstFio("cached write", 1.2, CACHED_WRITE),
  againstFio("O_DIRECT read", 0.95, DIRECT_READ),
  againstFio("O_DIRECT write", 0.95, DIRECT_WRITE),
  againstFio("O_DIRECT read at depth 1", 1.1, { ...DIRECT_READ, depth: 1 }),
  againstFio("O_DIRECT write at depth 1", 1.1, { ...DIRECT_WRITE, depth: 1 }),
  againstFio("O_DIRECT sequential read", 1.5, { rw: "read", cached: false }),
  againstFio("O_DIRECT sequential write", 1.5, { rw: "write", cached: false }),
  againstFio("O_DIRECT 1 MiB read into scattered pages at depth 8", 0.95, {
    rw: "read",
    cached: false,
    bs: "1m",
    depth: 8,
    guestLayout: "scattered",
  }),
  againstFio("psync, cached read", 0.9, { ...CACHED_READ, engine: "psync", depth: 1 }),
  againstFio("psync, cached write", 0.9, { ...CACHED_WRITE, engine: "psync", depth: 1 }),
  {
    work: "await disk.read(), cached",
    unit: "IOPS",
    target: 0.85,
    async measure() {
      const { path, prepare } = await rawFile(CACHED_READ);
      const ours = scriptJob<AwaitJob>("await-job.ts", { path, direct: false, depth: 32 });
      return sideBySide(ours, fioOn(path, CACHED_READ), prepare);
    },
  },
  {
    work: "bench, cached read through three layers of a user's",
    unit: "IOPS",
    target: 0.9,
    async measure() {
      const { path, prepare } = await rawFile(CACHED_READ);
      const layer = `--layer=module:${inCheckout("bench/support/forwarding-layer.js")}`;
      const bare = { name: "guestio without them", ...guestioOn(path, CACHED_READ) };
      return sideBySide(guestioOn(path, CACHED_READ, layer, layer, layer), [bare], prepare);
    },
  },
  throughTrace("cached read", CACHED_READ),
  throughTrace("O_DIRECT read", DIRECT_READ),
];
