// What `serve` does on each signal.
import { messageOf } from "@guestio/errors";
import type { ServedDisk } from "@guestio/service";
import { formatBytes } from "@guestio/source";
import { note } from "../note.ts";

/** Ctrl-C reaches a command that npm started twice: from the terminal, and passed on. */
const ECHO_MS = 500;
const REMINDER_MS = 10_000;

/** Resolves at the first SIGINT or SIGTERM. A later one ends the process. */
export function stopSignal(): Promise<void> {
  let firstAt: number | undefined;
  return new Promise((resolve) => {
    const onSignal = () => {
      firstAt ??= performance.now();
      resolve();
      if (performance.now() - firstAt < ECHO_MS) return;
      note("stopped without waiting for the disk; unflushed writes may be lost");
      process.exit(1);
    };
    process.on("SIGINT", onSignal).on("SIGTERM", onSignal);
  });
}

/** Waits for the disks to drain and flush. */
export async function waitForDisks(closed: Promise<void>): Promise<void> {
  // The timer also keeps the process from ending in silence if the disk never answers.
  const reminder = setInterval(() => note("waiting for the disk; another signal stops at once"), REMINDER_MS);
  await closed.finally(() => clearInterval(reminder));
}

export function pickUpSize(served: ServedDisk): void {
  try {
    served.log(served.pickUpSize());
  } catch (thrown) {
    served.log(`cannot pick up a new size: ${messageOf(thrown)}`);
  }
}

export function reportTotals({ disk: { counters }, log }: ServedDisk): void {
  const reads = `${counters.reads} reads (${formatBytes(counters.bytesRead)})`;
  const writes = `${counters.writes} writes (${formatBytes(counters.bytesWritten)})`;
  log(`so far ${reads}, ${writes}, ${counters.flushes} flushes, ${counters.errors} errors`);
}

export async function cutPower(served: ServedDisk): Promise<void> {
  try {
    await served.cutPower();
    served.log("the power was cut, and is back");
  } catch (thrown) {
    served.log(`cannot cut the power: ${messageOf(thrown)}`);
  }
}
