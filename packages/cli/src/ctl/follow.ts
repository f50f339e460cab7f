import type { CopyStatus, Operations } from "@guestio/service";
import { showProgress } from "../image/progress.ts";

const POLL_MS = 200;
const SIGNALS = ["SIGINT", "SIGTERM"] as const;

/** Shows a copy's progress until it ends. If the copy is our own, an interruption cancels it. */
export async function follow(service: Operations, start: Promise<CopyStatus>, isOurs: boolean): Promise<CopyStatus> {
  let isInterrupted = false;
  const interrupt = () => {
    isInterrupted = true;
  };
  // A second signal ends the process as usual.
  if (isOurs) for (const signal of SIGNALS) process.once(signal, interrupt);
  const progress = showProgress(false);
  try {
    let copy = await start;
    while (copy.state === "running") {
      progress.update(copy.done, copy.total);
      const choice = { copy: copy.id, disk: copy.disk };
      copy = await (isInterrupted ? service.cancel(choice) : service.wait({ ...choice, timeoutMs: POLL_MS }));
    }
    return copy;
  } finally {
    progress.stop();
    for (const signal of SIGNALS) process.off(signal, interrupt);
  }
}
