// Ways to stop waiting for work that may hang. The work itself goes on.
import { ServiceError } from "./errors.ts";

export function unlessAborted<Result>(work: Promise<Result>, signal: AbortSignal | undefined): Promise<Result> {
  if (!signal) return work;
  return new Promise((resolve, reject) => {
    const abort = () => reject(signal.reason);
    signal.addEventListener("abort", abort);
    work.then(resolve, reject).finally(() => signal.removeEventListener("abort", abort));
    if (signal.aborted) abort();
  });
}

/** Rejects if `work` takes too long. `subject` starts the message, as in "disk.img: a flush". */
export function within<Result>(limitMs: number, subject: string, work: Promise<Result>): Promise<Result> {
  return new Promise((resolve, reject) => {
    const giveUp = () => reject(new ServiceError("SERVICE_TOO_SLOW", `${subject} took over ${limitMs / 1000} s`));
    const timer = setTimeout(giveUp, limitMs);
    work.then(resolve, reject).finally(() => clearTimeout(timer));
  });
}

const CLEAN_UP_MS = 5000;

/** Runs steps of cleaning up in order. One that fails or hangs must not hide the failure that led here. */
export async function cleanUp(...steps: (() => Promise<unknown> | undefined)[]): Promise<void> {
  for (const step of steps) await within(CLEAN_UP_MS, "cleaning up", Promise.resolve().then(step)).catch(() => {});
}
