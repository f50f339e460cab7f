import { inspect } from "node:util";
import { isUint8Array } from "node:util/types";
import { invalidArgument } from "@guestio/errors";
import { MemoryError } from "./errors.ts";

/** Any value, short enough for a message. */
function describe(value: unknown): string {
  return inspect(value, { depth: 0, maxArrayLength: 4, maxStringLength: 40, breakLength: Number.POSITIVE_INFINITY });
}

export function wrongArgument(owner: string, what: string, expected: string, value: unknown): Error {
  return invalidArgument(`${owner}: ${what} must be ${expected}, not ${describe(value)}`);
}

/** Refuses anything but an integer from 0 to `max`, inclusive. */
export function checkCount(owner: string, what: string, value: number, max = Number.MAX_SAFE_INTEGER): void {
  if (!(Number.isInteger(value) && value >= 0 && value <= max)) throw badCount(owner, what, value, max);
}

/** The message is built in its own function. Inlined, V8 may format the number even when the check passes. */
function badCount(owner: string, what: string, value: number, max: number): Error {
  return wrongArgument(owner, what, `an integer from 0 to ${max}`, value);
}

export function checkBytes(owner: string, bytes: Uint8Array): void {
  // The second test is slower, and finds arrays from another realm.
  if (bytes instanceof Uint8Array || isUint8Array(bytes)) return;
  throw wrongArgument(owner, "the bytes", "a Uint8Array", bytes);
}

export function checkFlag(owner: string, what: string, value: boolean): void {
  if (typeof value !== "boolean") throw wrongArgument(owner, what, "true or false", value);
}

/** Refuses a part that is not inside a whole of `total` bytes. */
export function checkPart(owner: string, offset: number, length: number, total: number): void {
  if (Number.isInteger(offset) && Number.isInteger(length) && offset >= 0 && length >= 0 && length <= total - offset) {
    return;
  }
  throw badPart(owner, offset, length, total);
}

function badPart(owner: string, offset: number, length: number, total: number): Error {
  checkCount(owner, "the offset", offset);
  if (offset > total)
    return new MemoryError("MEMORY_OUT_OF_RANGE", `${owner}: offset ${offset} is beyond its ${total} bytes`);
  checkCount(owner, "the length", length);
  const problem = `${length} bytes at offset ${offset} do not fit in its ${total} bytes`;
  return new MemoryError("MEMORY_OUT_OF_RANGE", `${owner}: ${problem}`);
}
