// guestio's engines against `fs.read`, on 4 KiB random reads of the same file.
import type { Benchmark } from "./support/compare.ts";
import { CACHED, DIRECT, GUESTIO_BENCH, job, scriptJob } from "./support/jobs.ts";
import type { NodeFsJob } from "./support/node-fs-job.ts";
import { rawFile } from "./support/scratch.ts";
import { sideBySide } from "./support/side-by-side.ts";

const againstNode = (engine: string, target: number, { direct, depth }: Omit<NodeFsJob, "path">): Benchmark => ({
  work: `${engine} engine, ${direct ? "O_DIRECT" : "cached"} read at depth ${depth}`,
  unit: "IOPS",
  target,
  async measure() {
    const { path, prepare } = await rawFile({ cached: !direct });
    const options = `--ioengine=${engine} --rw=randread --bs=4k --iodepth=${depth} ${direct ? DIRECT : CACHED}`;
    const peer = { name: "node:fs", ...scriptJob<NodeFsJob>("node-fs-job.ts", { path, direct, depth }) };
    return sideBySide(job(GUESTIO_BENCH, "IOPS", options, `--filename=${path}`), [peer], prepare);
  },
});

export const benchmarks: Benchmark[] = [
  againstNode("io_uring", 4, { direct: false, depth: 32 }),
  againstNode("threads", 1, { direct: false, depth: 32 }),
  againstNode("threads", 1, { direct: true, depth: 32 }),
  againstNode("threads", 1, { direct: true, depth: 1 }),
];
