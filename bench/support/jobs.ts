import { mkdtempSync, rmSync } from "node:fs";
import { join } from "node:path";
import { CHECKOUT, COMMAND, outputOf } from "../../test/support/run.ts";
import type { Entry } from "./side-by-side.ts";

/** Inside the checkout, as the system's temporary folder is often RAM. BENCH_FOLDER names another place. */
export function benchFolder(): string {
  const folder = mkdtempSync(join(process.env.BENCH_FOLDER ?? `${CHECKOUT}node_modules`, ".bench-"));
  process.on("exit", () => rmSync(folder, { recursive: true, force: true }));
  return folder;
}

export async function writtenFile(size: string): Promise<string> {
  const file = join(benchFolder(), "disk.img");
  // In small writes: large ones leave large folios in the page cache, which make each 4 KiB write slow.
  await outputOf("fio", [
    "--name=fill",
    `--filename=${file}`,
    `--size=${size}`,
    "--rw=write",
    "--bs=4k",
    "--end_fsync=1",
  ]);
  return file;
}

/** Node needs this long to compile the hot path, and the peers get the same. */
export const RAMP_MS = 1500;
export const RUNTIME_MS = 1500;

function iopsIn(output: string): number {
  // The NBD engine prints a line of its own first.
  const [{ read, write }] = JSON.parse(output.slice(output.indexOf("{"))).jobs;
  return read.iops + write.iops;
}

/** A job on the source of its seat, if there are several. Each seat draws other offsets. */
function job(program: readonly string[], sources: readonly string[], options: string): Entry {
  return ({ crowd, seat }) => {
    const timing = ["--time_based", `--ramp_time=${RAMP_MS * crowd}ms`, `--runtime=${RUNTIME_MS * crowd}ms`];
    const source = sources.length > 0 ? [`--filename=${sources[seat % sources.length]}`] : [];
    const fixed = ["--name=job", "--output-format=json", `--randseed=${seat + 1}`];
    return { command: [...program, ...fixed, ...timing, ...source, ...options.split(" ")], rateIn: iopsIn };
  };
}

export const fioJob = (files: readonly string[], options: string) => job(["fio", "--thread"], files, options);
export const guestioJob = (sources: readonly string[], options: string) =>
  job([process.execPath, COMMAND, "bench"], sources, options);

/** A script of this folder that is built on timed-job.js. */
export const scriptJob =
  (script: string, settings: (seat: number) => object): Entry =>
  ({ crowd, seat }) => {
    const timed = { ...settings(seat), rampMs: RAMP_MS * crowd, runtimeMs: RUNTIME_MS * crowd };
    return { command: [process.execPath, `${CHECKOUT}bench/support/${script}`, JSON.stringify(timed)], rateIn: Number };
  };

/** Direct IO empties the page cache, and dirty pages would be written during another's turn. */
export async function settle(files: readonly string[], { cached }: { cached: boolean }): Promise<void> {
  await outputOf("sync", ["--data", ...files]);
  if (cached) await outputOf("cksum", [...files]);
}
