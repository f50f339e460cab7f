import type { CpuUsage } from "@guestio/native";

/** What a job used: the whole process if it ran alone, or else its own thread and a share of the others. */
export interface CpuUse {
  readonly userSeconds: number;
  readonly systemSeconds: number;
  readonly contextSwitches: number;
  readonly majorFaults: number;
  readonly minorFaults: number;
}

/** Reads the counters of the process, or of one thread. */
export type UsageSource = () => CpuUsage;

export const cpuFrom = (amountOf: (field: keyof CpuUse) => number): CpuUse => ({
  userSeconds: amountOf("userSeconds"),
  systemSeconds: amountOf("systemSeconds"),
  contextSwitches: amountOf("contextSwitches"),
  majorFaults: amountOf("majorFaults"),
  minorFaults: amountOf("minorFaults"),
});

export function cpuSince(before: CpuUsage, now: CpuUsage): CpuUse {
  const used = (field: keyof CpuUsage) => now[field] - before[field];
  return {
    userSeconds: used("userCPUTime") / 1e6,
    systemSeconds: used("systemCPUTime") / 1e6,
    contextSwitches: used("voluntaryContextSwitches") + used("involuntaryContextSwitches"),
    majorFaults: used("majorPageFault"),
    minorFaults: used("minorPageFault"),
  };
}
