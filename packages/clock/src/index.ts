export type { LocalClock } from "./local-clock.ts";
export { ManualClock, type ManualClockOptions } from "./manual-clock.ts";
export type { MonotonicClock } from "./monotonic-clock.ts";
export { MAX_TIMER_MS, realClock } from "./real-clock.ts";
export { SharedClock } from "./shared-clock.ts";
export { type SavedClock, SystemClock, type SystemClockOptions } from "./system-clock.ts";
