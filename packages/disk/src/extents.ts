import type { Extent, ExtentsRequest } from "./backend.ts";

import { DiskError } from "./errors.ts";

const MAX_RUNS = 1024;

/** Asks `disk` until the range is covered, or `limit` extents are known. Neighbours that are alike are joined. */
export async function collectExtents(
  disk: { readonly name: string; readonly sectorSize: number; submit(request: ExtentsRequest): Promise<void> },
  offset: number,
  length: number,
  limit: number,
): Promise<Extent[]> {
  const extents: Extent[] = [];
  let done = 0;
  do {
    const runs: ExtentsRequest["runs"] = [];
    const request: ExtentsRequest = { kind: "extents", offset: offset + done, length: length - done, runs };
    await disk.submit(Number.isFinite(limit) ? { ...request, limit: Math.ceil(limit) - extents.length } : request);
    if (runs.length === 0 && length > 0) throw badRun(disk.name, "no extent", offset + done);
    for (const { length: claimed, allocated, zero } of runs) {
      if (done === length) break;
      const runLength = Math.min(claimed, length - done);
      if (!(runLength > 0) || runLength % disk.sectorSize !== 0) {
        throw badRun(disk.name, `an extent of ${claimed} bytes`, offset + done);
      }
      const last = extents.at(-1);
      if (last && last.allocated === allocated && last.zero === zero) {
        extents[extents.length - 1] = { ...last, length: last.length + runLength };
      } else if (extents.length < limit) {
        extents.push({ offset: offset + done, length: runLength, allocated, zero });
      } else {
        return extents;
      }
      done += runLength;
    }
  } while (done < length && extents.length < limit);
  return extents;
}

/** How many runs to find for `request`: what its caller can use, and never so many that one answer takes long. */
export const runLimitOf = ({ limit = MAX_RUNS }: ExtentsRequest): number => Math.min(limit, MAX_RUNS);

/** Adds a run to an answer, as part of the last one if they are alike. False if the answer has no room for it. */
export function pushRun(request: ExtentsRequest, { length, allocated, zero }: Omit<Extent, "offset">): boolean {
  const { runs } = request;
  const last = runs.at(-1);
  if (last?.allocated === allocated && last.zero === zero) {
    runs[runs.length - 1] = { length: last.length + length, allocated, zero };
    return true;
  }
  if (last && runs.length >= runLimitOf(request)) return false;
  runs.push({ length, allocated, zero });
  return true;
}

function badRun(name: string, what: string, offset: number): DiskError {
  return new DiskError("DISK_IO", `${name}: the backend reported ${what} at offset ${offset}`);
}
