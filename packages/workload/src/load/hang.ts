import { WorkloadError } from "../errors.ts";

/** Innermost last. */
const waiters: (() => void)[] = [];

/** Fails one waiter, which may free those around it. The immediate makes Node come back here if it does not. */
function onIdle(): void {
  waiters.at(-1)?.();
  setImmediate(() => {});
}

/** Rejects if the event loop runs empty before `work` ends. Node would otherwise exit without a word. */
export function unlessHung<Result>(name: string, work: Promise<Result>): Promise<Result> {
  return new Promise((resolve, reject) => {
    function giveUp(): void {
      forget();
      reject(new WorkloadError("WORKLOAD_DISK_HUNG", `${name} hangs: it has a request that nothing is left to end`));
    }
    function forget(): void {
      const index = waiters.lastIndexOf(giveUp);
      if (index >= 0) waiters.splice(index, 1);
      if (waiters.length === 0) process.off("beforeExit", onIdle);
    }
    if (waiters.push(giveUp) === 1) process.on("beforeExit", onIdle);
    work.finally(forget).then(resolve, reject);
  });
}
