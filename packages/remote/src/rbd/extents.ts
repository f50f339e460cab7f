import { type ExtentsRequest, pushRun } from "@guestio/disk";
import type { RbdClient } from "./client.ts";

/** Without an object map, librbd asks the cluster about each object, so one answer covers no more than this many. */
const MAX_PERIODS = 256;

/**
 * Tells the objects that exist from those that do not. It asks about whole periods, and counts a period as data if any of
 * it is: librbd before 17 misplaces the extents of a range that starts inside an object, or of a striped image.
 */
export async function findExtents(client: RbdClient, request: ExtentsRequest): Promise<void> {
  const { size, period, hasParent } = await client.layout();
  const first = Math.floor(request.offset / period);
  const start = first * period;
  const end = Math.min(request.offset + request.length, start + MAX_PERIODS * period);
  const hasData = Array<boolean>(Math.ceil(end / period) - first).fill(false);
  const length = Math.min(hasData.length * period, size - start);
  if (length <= 0) throw new Error(`the image has been cut to ${size} bytes`);
  // The object map's answer is quick, but some versions leave a parent's data out of it.
  for (const extent of await client.list("listExtents", start, length, Number(!hasParent))) {
    const [offset = 0, extentLength = 0] = extent.split(" ").map(Number);
    const [from, to] = [Math.floor(offset / period), Math.ceil((offset + extentLength) / period)];
    hasData.fill(true, Math.max(from - first, 0), Math.max(to - first, 0));
  }
  for (const [index, allocated] of hasData.entries()) {
    const from = Math.max(start + index * period, request.offset);
    const to = Math.min(start + (index + 1) * period, end);
    if (!pushRun(request, { length: to - from, allocated, zero: !allocated })) return;
  }
}
