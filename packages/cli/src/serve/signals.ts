// What `serve` does on each signal.
import type { Disk } from "@guestio/disk";
import { messageOf } from "@guestio/errors";
import { formatBytes, layersWith } from "@guestio/source";
import { note } from "../note.ts";
import type { FrontEnd } from "./front-ends.ts";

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

/** Drains and flushes. */
export async function shutDown(disk: Disk, frontEnd: FrontEnd): Promise<void> {
  // The timer also keeps the process from ending in silence if the disk never answers.
  const reminder = setInterval(() => note("waiting for the disk; another signal stops at once"), REMINDER_MS);
  try {
    const closed = frontEnd.close();
    // Requests that hang must go on. A user's layer may count faults and have nothing to clear.
    for (const layer of layersWith(disk, "faultCount")) layer.clear?.();
    await closed;
    const isOff = layersWith(disk, "powerCut").some((layer) => layer.hasPower === false);
    if (isOff) note("the power is off, so nothing is flushed");
    else await disk.flush();
  } finally {
    clearInterval(reminder);
  }
}

export function pickUpSize(disk: Disk, frontEnd: FrontEnd): void {
  const before = disk.size;
  try {
    disk.refreshSize();
    if (disk.size === before) note(`the size is still ${formatBytes(before)}`);
    else note(`the size is now ${formatBytes(disk.size)}; ${frontEnd.announceSize()}`);
  } catch (thrown) {
    note(`cannot pick up a new size: ${messageOf(thrown)}`);
  }
}

export function reportTotals({ counters }: Disk): void {
  const reads = `${counters.reads} reads (${formatBytes(counters.bytesRead)})`;
  const writes = `${counters.writes} writes (${formatBytes(counters.bytesWritten)})`;
  note(`so far ${reads}, ${writes}, ${counters.flushes} flushes, ${counters.errors} errors`);
}

export async function cutPower(disk: Disk): Promise<void> {
  const volatile = layersWith(disk, "powerCut");
  try {
    // Outermost first, as what survives in one cache falls into the next.
    for (const layer of volatile) await layer.powerCut();
    note(volatile.length > 0 ? "the power was cut, and is back" : "a power cut needs --layer volatile");
  } catch (thrown) {
    note(`cannot cut the power: ${messageOf(thrown)}`);
  }
}
