import { itemAt } from "./compare.ts";
import { type Command, GUESTIO, inCheckout } from "./programs.ts";
import type { Contender } from "./side-by-side.ts";

export const CACHED = "--direct=0 --invalidate=0";
export const DIRECT = "--direct=1";

type Figure = "iops" | "total_ios" | "bw_bytes";

/** Adds up reads and writes in fio's JSON. */
export function figureIn(output: string, figure: Figure): number {
  // The NBD engine prints a line of its own first.
  const report: { jobs: Record<"read" | "write", Record<Figure, number>>[] } = JSON.parse(
    output.slice(output.indexOf("{")),
  );
  const { read, write } = itemAt(report.jobs, 0);
  return read[figure] + write[figure];
}

export type Unit = "IOPS" | "MiB/s";

/** A job for a program that takes fio's command line. `options` are split at spaces, and `paths` are not. */
export function job(program: Command, unit: Unit, options: string, ...paths: string[]): Contender {
  return {
    command: ({ rampMs, runtimeMs, seed }) => [
      ...program,
      ...["--name=job", "--output-format=json", `--randseed=${seed}`, "--norandommap"],
      ...["--time_based", `--ramp_time=${rampMs}ms`, `--runtime=${runtimeMs}ms`],
      ...options.trim().split(/ +/),
      ...paths,
    ],
    rateIn: (output) => (unit === "IOPS" ? figureIn(output, "iops") : figureIn(output, "bw_bytes") / 2 ** 20),
  };
}

/** Without `--thread`, the job would run in a second process, which stopping the first does not stop. */
export const FIO: Command = ["fio", "--thread"];
export const GUESTIO_BENCH: Command = [...GUESTIO, "bench"];

/** A script of this folder that is built on timed-job.ts. */
export const scriptJob = <Settings extends object>(script: string, settings: Settings): Contender => ({
  command: (run) => [
    process.execPath,
    ...["--import", inCheckout("test/support/register-typescript.js")],
    ...[inCheckout(`bench/support/${script}`), JSON.stringify({ ...settings, ...run })],
  ],
  rateIn: Number,
});
