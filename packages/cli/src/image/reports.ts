import { isAbsolute } from "node:path";
import { printable } from "@guestio/errors";
import type { CheckReport, Qcow2Info } from "@guestio/formats";
import { type ImageInfo, packingOfName } from "@guestio/image";
import { type Detail, formatBytes, formatEntry } from "@guestio/source";

const exactly = (bytes: number | undefined) => bytes !== undefined && `${formatBytes(bytes)} (${bytes} bytes)`;

const count = (number: number, noun: string) => `${number} ${noun}${number === 1 ? "" : "s"}`;

function listsOf({ snapshotList = [], bitmaps = [] }: Qcow2Info): Detail[] {
  const snapshots = snapshotList.map(({ id, name, dateSeconds, vmStateSize }): Detail => {
    const taken = new Date(dateSeconds * 1000).toISOString().replace(".000", "");
    const state = vmStateSize > 0 ? `, with ${formatBytes(vmStateSize)} of a VM's state` : "";
    return ["snapshot", printable(`${id} "${name}", ${taken}${state}`)];
  });
  const lines = bitmaps.map(({ name, granularity, inUse, auto }): Detail => {
    const state = inUse ? "in use, or not saved" : auto ? "recording" : "disabled";
    return ["bitmap", printable(`"${name}", ${formatBytes(granularity)} a bit, ${state}`)];
  });
  return [...snapshots, ...lines];
}

export function infoLines(info: ImageInfo): string[] {
  const rows: Detail[] = [
    ["source", info.source],
    ["format", info.format],
    ["size", exactly(info.size)],
    ["file size", exactly(info.fileSize)],
    ["allocated", exactly(info.allocatedSize)],
    ...formatEntry(info.format).details(info),
    ...(info.format === "qcow2" ? listsOf(info) : []),
  ];
  return rows.filter(([, value]) => value).map(([label, value]) => `${`${label}:`.padEnd(16)}${value}`);
}

export function noteOnFormat({
  source,
  format,
  needsFormatOption,
}: Pick<ImageInfo, "source" | "format" | "needsFormatOption">): string | undefined {
  return needsFormatOption
    ? `the name ${source} does not say ${format}, so other commands need --format ${format}`
    : undefined;
}

export function noteOnPacking(source: string): string | undefined {
  // A URL's query may hold a signature.
  const packing = packingOfName(source.replace(/^(https?:[^?#]*).*/is, "$1"))?.name;
  return packing && `the name of a source says ${packing}, but its bytes are taken as they are; only convert unpacks`;
}

export function noteOnBacking(info: ImageInfo): string | undefined {
  const name = info.format === "qcow2" ? info.backingFile : undefined;
  if (name === undefined || !(isAbsolute(name) || name.startsWith("../"))) return undefined;
  return `the backing file is outside the folder of ${info.source}, so other commands need --trust-backing`;
}

export function checkLines(
  path: string,
  { errors, errorCount, leakedClusters, repairedClusters }: CheckReport,
): string[] {
  const lines = errors.map((problem) => `error: ${problem}`);
  if (errorCount > errors.length) lines.push(`and ${errorCount - errors.length} more`);
  const findings = [errorCount === 0 ? "no errors" : count(errorCount, "error")];
  if (repairedClusters > 0) findings.push(`${count(repairedClusters, "leaked cluster")} freed`);
  if (leakedClusters > 0) findings.push(count(leakedClusters, "leaked cluster"));
  const advice = leakedClusters > 0 && errorCount === 0 && repairedClusters === 0;
  return [...lines, `${path}: ${findings.join(", ")}${advice ? " (leaks only waste space; --repair frees them)" : ""}`];
}
