// What another process has used, as /proc tells it. The threads of io_uring count as the process's own.
import { readdirSync, readFileSync } from "node:fs";
import { setTimeout as sleep } from "node:timers/promises";
import { itemAt } from "./compare.ts";

/** USER_HZ, the unit of times in /proc/PID/stat. */
const TICKS_PER_SECOND = 100;

/** User and system time, with that of threads that have ended. */
export function cpuSecondsOf(pid: number): number {
  const stat = readFileSync(`/proc/${pid}/stat`, "utf8");
  const afterName = stat.slice(stat.lastIndexOf(")") + 2).split(" ");
  return (Number(itemAt(afterName, 11)) + Number(itemAt(afterName, 12))) / TICKS_PER_SECOND;
}

export function peakResidentBytesOf(pid: number): number {
  return Number(/^VmHWM:\s*(\d+) kB/m.exec(readFileSync(`/proc/${pid}/status`, "utf8"))?.[1]) * 1024;
}

function nanosecondsByThread(pid: number): Map<string, number> {
  const times = new Map<string, number>();
  for (const thread of readdirSync(`/proc/${pid}/task`)) {
    try {
      times.set(thread, Number.parseInt(readFileSync(`/proc/${pid}/task/${thread}/schedstat`, "utf8"), 10));
    } catch (error) {
      const hasEnded = thread !== String(pid);
      if (!hasEnded) throw error;
    }
  }
  return times;
}

/** The share of one core that it takes from now on. Ticks are too coarse for this, so it asks the scheduler. */
export async function cpuShareOf(pid: number, durationMs: number): Promise<number> {
  const before = nanosecondsByThread(pid);
  await sleep(durationMs);
  let used = 0;
  for (const [thread, time] of nanosecondsByThread(pid)) used += time - (before.get(thread) ?? 0);
  return used / (durationMs * 1e6);
}
