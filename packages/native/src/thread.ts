import { addon, checked, systemError } from "./addon.ts";

export type CpuUsage = Pick<
  NodeJS.ResourceUsage,
  | "userCPUTime"
  | "systemCPUTime"
  | "voluntaryContextSwitches"
  | "involuntaryContextSwitches"
  | "majorPageFault"
  | "minorPageFault"
>;

interface ThreadCalls {
  threadUsage(): CpuUsage | number;
  swapAffinity(wanted: Uint8Array, previous: Uint8Array): number;
  adviseAccess(fd: number, isRandom: number): number;
}

const calls = addon<ThreadCalls>;

/** The most that Linux can be built for. */
export const MAX_CPUS = 8192;

/** What `process.resourceUsage()` gives, for the calling thread alone. */
export function threadUsage(): CpuUsage {
  const usage = calls().threadUsage();
  if (typeof usage === "number") throw systemError(usage, "ask for the thread's use of the CPU");
  return usage;
}

/** Keeps the calling thread on these CPUs, until the result is disposed of. */
export function pinThread(cpus: readonly number[]): Disposable {
  const wanted = new Uint8Array(MAX_CPUS / 8);
  const previous = new Uint8Array(MAX_CPUS / 8);
  for (const cpu of cpus) (wanted[cpu >> 3] as number) |= 1 << (cpu & 7);
  checked(calls().swapAffinity(wanted, previous), `run on CPU ${cpus.join(", ")}`);
  return { [Symbol.dispose]: () => void calls().swapAffinity(previous, wanted) };
}

/** Tells the kernel how a descriptor will be read, which sets how far it reads ahead. */
export function adviseAccess(fd: number, pattern: "sequential" | "random"): void {
  checked(calls().adviseAccess(fd, Number(pattern === "random")), "advise on the file's use");
}
