import { printable } from "@guestio/errors";
import type { CopyStatus, DiskStatus, ServiceStatus } from "@guestio/service";
import { formatBytes } from "@guestio/source";

const counted = (count: number, noun: string) => `${count} ${noun}${count === 1 ? "" : "s"}`;

export function describeDisk(disk: DiskStatus): string {
  const { name, source, size, readOnly, exports, inFlight, oldestSeconds, counters, throttle, faults } = disk;
  const oldest = inFlight > 0 ? `, the oldest for ${oldestSeconds} s` : "";
  const reads = `${counted(counters.reads, "read")} (${formatBytes(counters.bytesRead)})`;
  const writes = `${counted(counters.writes, "write")} (${formatBytes(counters.bytesWritten)})`;
  const details = [
    ...exports.map(
      ({ address, clients }) => address + (clients === undefined ? "" : `, ${counted(clients, "client")}`),
    ),
    `${counted(inFlight, "request")} in flight${oldest}`,
    ...(disk.health?.detail ? [disk.health.detail] : []),
    `so far ${reads}, ${writes}, ${counted(counters.errors, "error")}`,
    ...(throttle ? [`throttle ${throttle}`] : []),
    ...faults.map((rule) => `fault ${rule}`),
  ];
  const title = `${name}: ${source} (${formatBytes(size)}, ${readOnly ? "read-only" : "writable"})`;
  return [title, ...details.map((line) => `  ${line}`)].map(printable).join("\n");
}

const HOW = {
  backing: "it became the backing file",
  reflink: "it shares the disk's blocks",
  native: "the disk's store made it",
};

function outcomeOf({ state, method, done, total, bytesCopied, rate, seconds, pausedMs, error }: CopyStatus): string {
  if (error) return `${state} (${error.message})`;
  if (state === "running") {
    const percent = total === 0 ? 0 : Math.floor((100 * done) / total);
    return `running, ${percent}% of ${formatBytes(total)}${rate ? `, at most ${formatBytes(rate)}/s` : ""}`;
  }
  const how = method === "copy" || method === "incremental" ? `${formatBytes(bytesCopied)} copied` : HOW[method];
  return `done in ${seconds} s; ${how}, and IO paused for ${pausedMs} ms`;
}

export const describeCopy = (copy: CopyStatus): string =>
  printable(`copy ${copy.id}, ${copy.kind} of ${copy.disk} to ${copy.file}: ${outcomeOf(copy)}`);

/** People see the copies that run and the last few others. */
const RECENT_COPIES = 5;

export function describeStatus({ disks, copies }: ServiceStatus): string {
  const shown = copies.filter((copy, index) => copy.state === "running" || index >= copies.length - RECENT_COPIES);
  return [...(disks.length > 0 ? disks.map(describeDisk) : ["no disks"]), ...shown.map(describeCopy)].join("\n");
}
