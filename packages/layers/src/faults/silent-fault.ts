import type { DiskOperation } from "@guestio/disk";

export const MOST_REMEMBERED = 10_000;

/** A request that went wrong, and was not failed for it. */
export interface SilentFault {
  readonly fault: "flipped-bit" | "lost-write" | "misdirected-write";
  readonly on: DiskOperation;
  /** Of the request. Both are 0 for a flush. */
  readonly offset: number;
  readonly length: number;
  /** For a misdirected write: where it landed. */
  readonly to?: number;
  /** For a flipped bit: the offset of its byte on the disk, and its number from 0 to 7. */
  readonly byte?: number;
  readonly bit?: number;
}

export function describeFault({ fault, on, offset, length, to, byte, bit }: SilentFault): string {
  const request = on === "flush" ? "a flush" : `a ${on} of ${length} bytes at offset ${offset}`;
  if (fault === "flipped-bit") return `${request} had bit ${bit} of byte ${byte} flipped`;
  return fault === "lost-write" ? `${request} was dropped` : `${request} went to offset ${to}`;
}
