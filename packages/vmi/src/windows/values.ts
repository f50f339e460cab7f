// Values that many structs of Windows hold.
import { hex } from "@guestio/errors";
import { field, struct, u16le, u32le, u64le } from "@guestio/layout";
import type { AddressSpace } from "../paging/address-space.ts";
import { corrupt } from "../walk/damage.ts";

/** Part of the public ABI, so the same in every build. */
export const unicodeString = struct("UNICODE_STRING", { length: u16le, buffer: field(u64le, { offset: 8 }) });
export const unicodeString32 = struct("UNICODE_STRING32", { length: u16le, buffer: field(u32le, { offset: 4 }) });

/** `length` is in bytes, and its 16 bits bound the read. */
export function readText(space: AddressSpace, { length, buffer }: { length: number; buffer: bigint }): string {
  if (length === 0) return "";
  const bytes = Buffer.alloc(length - (length % 2));
  space.readAt(buffer, bytes);
  return bytes.toString("utf16le");
}

/** The text of the UNICODE_STRING at `address`. */
export const readString = (space: AddressSpace, address: bigint): string =>
  readText(space, unicodeString.read(space, address));

/** Process and thread ids are handles of 32 bits, kept in pointers. */
export function toId(what: string, value: bigint): number {
  if (value < 1n << 32n) return Number(value);
  throw corrupt(`${what} is ${hex(value)}, which is too large for an id`);
}

const MS_FROM_1601_TO_1970 = 11_644_473_600_000;

/** A FILETIME counts 100 ns from 1601, and 0 means never. All its values fit in a `Date`. */
export const toDate = (fileTime: bigint | undefined): Date | undefined =>
  fileTime ? new Date(Number(fileTime / 10_000n) - MS_FROM_1601_TO_1970) : undefined;
