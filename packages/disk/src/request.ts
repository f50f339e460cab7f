import { invalidArgument } from "@guestio/errors";
import { RequestBuffers } from "@guestio/guestmem";
import type { DiskGeometry, DiskRequest } from "./backend.ts";
import { DiskError } from "./errors.ts";
import { badRange, isByteCount, isWithin } from "./geometry.ts";

/** Throws unless a backend with this geometry may be sent `request`. */
export function checkRequest(name: string, geometry: DiskGeometry, request: DiskRequest): void {
  if (request.kind !== "read" && request.kind !== "write") {
    checkOther(name, geometry, request);
    return;
  }
  const { offset, buffers } = request;
  if (!(buffers instanceof RequestBuffers)) throw notBuffers(name, buffers);
  if (request.kind === "write" && geometry.readOnly) throw readOnly(name, request);
  if (!isWithin(geometry, offset, buffers.length)) throw badRange(name, geometry, offset, buffers.length);
  if (request.kind === "read" && !buffers.writable) throw notWritable(name);
}

function checkOther(name: string, geometry: DiskGeometry, request: Exclude<DiskRequest, { buffers: unknown }>): void {
  switch (request.kind) {
    case "flush":
      return;
    case "discard":
    case "writeZeroes":
    case "extents":
      if (request.kind !== "extents" && geometry.readOnly) throw readOnly(name, request);
      if (isWithin(geometry, request.offset, request.length)) return;
      throw badRange(name, geometry, request.offset, request.length);
    case "resize":
      if (geometry.readOnly) throw readOnly(name, request);
      checkNewSize(name, geometry, request.size);
      return;
    default:
      throw invalidArgument(`${name}: there is no request of kind "${(request as DiskRequest).kind}"`);
  }
}

function notBuffers(name: string, buffers: unknown): DiskError {
  const given = buffers?.constructor?.name ?? String(buffers);
  return new DiskError("DISK_BAD_BUFFERS", `${name}: expected RequestBuffers or a Uint8Array, not ${given}`);
}

const notWritable = (name: string) =>
  new DiskError("DISK_BAD_BUFFERS", `${name}: a read needs buffers made with { writable: true }`);

const readOnly = (name: string, request: DiskRequest) =>
  new DiskError("DISK_READ_ONLY", `${name}: cannot ${describe(request)}: it is read-only`);

function checkNewSize(name: string, { sectorSize }: DiskGeometry, size: number): void {
  if (isByteCount(size) && size % sectorSize === 0) return;
  const code = isByteCount(size) ? "DISK_MISALIGNED" : "DISK_OUT_OF_RANGE";
  throw new DiskError(code, `${name}: a size of ${size} bytes is no whole number of ${sectorSize}-byte sectors`);
}

const VERBS = { read: "read", write: "write", discard: "discard", writeZeroes: "zero", extents: "map" } as const;

/** What `request` asks for, to follow "cannot". */
export function describe(request: DiskRequest): string {
  if (request.kind === "flush") return "flush";
  if (request.kind === "resize") return `resize to ${request.size} bytes`;
  const length = "buffers" in request ? request.buffers.length : request.length;
  return `${VERBS[request.kind]} ${length} bytes at offset ${request.offset}`;
}
