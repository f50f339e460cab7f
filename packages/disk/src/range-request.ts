import type { DiscardRequest, ExtentsRequest, ReadRequest, WriteRequest, WriteZeroesRequest } from "./backend.ts";

/** A request that reads or changes a range of bytes. */
export type RangeRequest = ReadRequest | WriteRequest | DiscardRequest | WriteZeroesRequest;

/** The same request at another offset. */
export function movedTo(request: RangeRequest | ExtentsRequest, offset: number): RangeRequest | ExtentsRequest {
  // V8 makes a literal much faster than it spreads objects of several shapes.
  if (request.kind === "read") return { kind: "read", offset, buffers: request.buffers };
  if (request.kind === "write") return { kind: "write", offset, buffers: request.buffers, fua: request.fua === true };
  return { ...request, offset };
}

/** The part of `request` that covers the disk's bytes from `start` to `end`. */
export function partOf(request: RangeRequest, start: number, end: number): RangeRequest {
  if (!("buffers" in request)) return { ...request, offset: start, length: end - start };
  return { ...request, offset: start, buffers: request.buffers.subrange(start - request.offset, end - start) };
}
