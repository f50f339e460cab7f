// What the answer to a range request holds (RFC 9110, 14 and 15.3.7).
import type { IncomingMessage } from "node:http";
import { failureOf, Refusal, shown, Unavailable } from "./failures.ts";

/** The bytes from `start` up to but not including `end`, of an object whose size the server may not know. */
export interface ContentRange {
  readonly start: number;
  readonly end: number;
  readonly size: number | undefined;
}

/** A cache that is still filling may answer so once, and a server without ranges does every time. */
export class RangeIgnored extends Unavailable {
  constructor() {
    super("the server ignores range requests, so download the image instead");
  }
}

/** Object stores repeat what an uploader said, and these leave the bytes as they are. */
const PLAIN_ENCODINGS = ["identity", "aws-chunked", "binary", "none", "utf-8"];

export function contentLengthOf({ headers }: IncomingMessage): number | undefined {
  return /^\d{1,15}$/.test(headers["content-length"] ?? "") ? Number(headers["content-length"]) : undefined;
}

export function isEncoded({ headers }: IncomingMessage): boolean {
  const encodings = headers["content-encoding"]?.toLowerCase().match(/[^\s,]+/g) ?? [];
  return encodings.some((encoding) => !PLAIN_ENCODINGS.includes(encoding));
}

function parseContentRange({ headers }: IncomingMessage): ContentRange | undefined {
  const match = /^bytes[ =](\d{1,15})-(\d{1,15})\/(?:(\d{1,15})|\*)$/i.exec(headers["content-range"] ?? "");
  if (!match) return undefined;
  const [start, end, size] = [Number(match[1]), Number(match[2]) + 1, match[3] ? Number(match[3]) : undefined];
  return start < end && end <= (size ?? end) ? { start, end, size } : undefined;
}

/** Status 200 will do if the response shows that it holds a range, or if all of the object was asked for. */
function rangeOfWhole(response: IncomingMessage, askedEnd: number, knownSize: number | undefined): ContentRange {
  const length = contentLengthOf(response);
  const stated = parseContentRange(response);
  if (stated && stated.end - stated.start === length) return stated;
  // A short page that asks for a login must not pass for a short object.
  const isObject =
    knownSize === undefined ? length === 0 || response.headers["accept-ranges"] === "bytes" : length === knownSize;
  if (length !== undefined && length <= askedEnd && isObject) return { start: 0, end: length, size: length };
  throw new RangeIgnored();
}

/** Which bytes a response carries. For a range that lies beyond the object's end, that is none. */
export function rangeOf(response: IncomingMessage, askedEnd: number, knownSize: number | undefined): ContentRange {
  const { statusCode, headers } = response;
  if (statusCode === 416) {
    const [, size] = /^bytes \*\/(\d{1,15})$/i.exec(headers["content-range"] ?? "") ?? [];
    return { start: 0, end: 0, size: size === undefined ? undefined : Number(size) };
  }
  if (statusCode !== 200 && statusCode !== 206) throw failureOf(response);
  const range = statusCode === 200 ? rangeOfWhole(response, askedEnd, knownSize) : parseContentRange(response);
  if (isEncoded(response)) {
    throw new Refusal(`the server sends ranges encoded as "${shown(headers["content-encoding"] ?? "")}"`);
  }
  if (range) return range;
  throw new Refusal(`the server's Content-Range, "${shown(headers["content-range"] ?? "")}", is no valid range`);
}

/** Copies the part of a body that lies from `offset` on into `into`, and gives its length. */
export async function readRange(
  response: IncomingMessage,
  { start, end }: ContentRange,
  offset: number,
  into: Uint8Array,
): Promise<number> {
  const wantedEnd = Math.min(end, offset + into.length);
  let at = start;
  for await (const chunk of response as AsyncIterable<Uint8Array>) {
    if (at + chunk.length > end) throw new Refusal("the server sent more bytes than its range has");
    if (at + chunk.length > offset && at < wantedEnd) {
      into.set(chunk.subarray(Math.max(0, offset - at), wantedEnd - at), Math.max(0, at - offset));
    }
    at += chunk.length;
    if (at >= wantedEnd && wantedEnd < end) return wantedEnd - offset;
  }
  if (at < end) throw new Error(`the response ended after ${at - start} of ${end - start} bytes`);
  return wantedEnd - offset;
}
