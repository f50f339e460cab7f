import type { Extent } from "@guestio/disk";
import { u16, u32 } from "../payload.ts";
import {
  Chunk,
  chunkHeader,
  dataChunkHeader,
  ExtentFlag,
  encodePooled,
  extentDescriptor,
  LAST_CHUNK,
  Magic,
  type Request,
  simpleReply,
} from "../protocol.ts";
import { ALLOCATION_CONTEXT_ID } from "./handshake.ts";
import type { Slot } from "./request-memory.ts";

/** A reply, as the parts to send. */
export type Reply = readonly Uint8Array[];

export const plainReply = ({ cookie }: Request, error = 0): Uint8Array =>
  encodePooled(simpleReply, { magic: Magic.simpleReply, error, cookie });

export function successIn({ simple }: Slot, { cookie }: Request): Uint8Array {
  simple.fields.cookie = cookie;
  return simple.bytes;
}

/** All of a read's data in one chunk. */
export function dataChunk({ cookie, offset }: Request, { chunk, data }: Slot): Reply {
  chunk.fields.cookie = cookie;
  chunk.fields.length = dataChunkHeader.size - chunkHeader.size + data.length;
  chunk.fields.offset = offset;
  return [chunk.bytes, data];
}

function lastChunk({ cookie }: Request, type: number, parts: readonly Uint8Array[]): Reply {
  const payload = Buffer.concat(parts);
  return [chunkHeader.encode({ magic: Magic.chunk, flags: LAST_CHUNK, type, cookie, length: payload.length }), payload];
}

export const emptyChunk = (request: Request): Reply => lastChunk(request, Chunk.none, []);

export function errorChunk(request: Request, error: number, message: string): Reply {
  return lastChunk(request, Chunk.error, [u32(error), u16(Buffer.byteLength(message)), Buffer.from(message)]);
}

export function extentsChunk(request: Request, extents: readonly Extent[]): Reply {
  const descriptors = extents.map(({ length, allocated, zero }) =>
    extentDescriptor.encode({ length, flags: (allocated ? 0 : ExtentFlag.hole) | (zero ? ExtentFlag.zero : 0) }),
  );
  return lastChunk(request, Chunk.blockStatus, [u32(ALLOCATION_CONTEXT_ID), ...descriptors]);
}
