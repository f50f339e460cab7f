import type { CrashProgress } from "@guestio/crash";
import { showLine } from "../progress-line.ts";

const DOINGS = { reading: "reading the log", exploring: "exploring", shrinking: "shrinking a failure" };

export function showProgress(): { update(progress: CrashProgress): void; stop(): void } {
  let latest: CrashProgress = { phase: "reading", checked: 0 };
  let phaseStart = performance.now();
  const stop = showLine(() => {
    const { phase, checked } = latest;
    const rate = (checked / ((performance.now() - phaseStart) / 1000)).toFixed(1);
    return phase === "reading" ? DOINGS[phase] : `${DOINGS[phase]}: ${checked} states checked, ${rate} a second`;
  });
  function update(progress: CrashProgress): void {
    if (progress.phase !== latest.phase) phaseStart = performance.now();
    latest = progress;
  }
  return { update, stop };
}
