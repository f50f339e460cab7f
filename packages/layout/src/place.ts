import { isUint8Array } from "node:util/types";
import { invalidArgument } from "@guestio/errors";
import { LayoutError, show } from "./errors.ts";

/** Anything with addresses. Each call moves all the bytes or throws, and keeps no hold on the array it was lent. */
export interface Memory<Address extends number | bigint = number> {
  readAt(address: Address, into: Uint8Array): void;
  /** Absent from memory that can only be read. */
  writeAt?(address: Address, bytes: Uint8Array): void;
}

/** An address and the memory that it is in, so that other code need not know the type of either. */
export interface Place {
  read(into: Uint8Array, label: string): void;
  write(bytes: Uint8Array, label: string): void;
  plus(offset: number): Place;
  /** Where a pointer that was found here leads. */
  jump(address: bigint): Place;
}

export function checkFits(label: string, bytes: Uint8Array, offset: number, size: number): void {
  if (!isUint8Array(bytes)) throw invalidArgument(`${label}: expected a Uint8Array, not ${show(bytes)}`);
  if (Number.isInteger(offset) && offset >= 0 && size <= bytes.length - offset) return;
  const problem = `${size} bytes at offset ${show(offset)} do not fit in ${bytes.length} bytes`;
  throw new LayoutError("LAYOUT_OUT_OF_RANGE", `${label}: ${problem}`);
}

/** Up to this length, a loop is faster than making a subarray. */
const MAX_LOOP_COPY = 32;

export function copyOut(label: string, bytes: Uint8Array, offset: number, into: Uint8Array): void {
  const size = into.length;
  checkFits(label, bytes, offset, size);
  if (size === bytes.length) into.set(bytes);
  else if (size <= MAX_LOOP_COPY) for (let index = 0; index < size; index++) into[index] = bytes[offset + index] ?? 0;
  else into.set(new Uint8Array(bytes.buffer, bytes.byteOffset + offset, size));
}

/** A place in a byte array, where a pointer is an index into that array. */
export class BytesPlace implements Place {
  readonly #bytes: Uint8Array;
  readonly offset: number;
  readonly data: DataView;

  constructor(bytes: Uint8Array, offset: number, data = new DataView(bytes.buffer, bytes.byteOffset, bytes.length)) {
    this.#bytes = bytes;
    this.offset = offset;
    this.data = data;
  }

  read(into: Uint8Array, label: string): void {
    copyOut(label, this.#bytes, this.offset, into);
  }

  write(bytes: Uint8Array, label: string): void {
    checkFits(label, this.#bytes, this.offset, bytes.length);
    this.#bytes.set(bytes, this.offset);
  }

  plus(offset: number): Place {
    return new BytesPlace(this.#bytes, this.offset + offset, this.data);
  }

  jump(address: bigint): Place {
    return new BytesPlace(this.#bytes, toNumber(address), this.data);
  }
}

class MemoryPlace implements Place {
  readonly #memory: Memory<number | bigint>;
  readonly #address: number | bigint;

  constructor(memory: Memory<number | bigint>, address: number | bigint) {
    this.#memory = memory;
    this.#address = address;
  }

  read(into: Uint8Array, label: string): void {
    checkFinished(label, this.#memory.readAt(this.#address, into));
  }

  write(bytes: Uint8Array, label: string): void {
    if (!this.#memory.writeAt) throw invalidArgument(`${label}: this memory has no writeAt, so it can only be read`);
    checkFinished(label, this.#memory.writeAt(this.#address, bytes));
  }

  plus(offset: number): Place {
    const address = this.#address;
    return new MemoryPlace(this.#memory, typeof address === "bigint" ? address + BigInt(offset) : address + offset);
  }

  jump(address: bigint): Place {
    return new MemoryPlace(this.#memory, typeof this.#address === "bigint" ? address : toNumber(address));
  }
}

export function placeIn(label: string, memory: Memory<number | bigint>, address: number | bigint): Place {
  if (typeof memory?.readAt !== "function") {
    throw invalidArgument(`${label}: expected memory with a readAt method, not ${show(memory)}`);
  }
  if ((typeof address === "bigint" || Number.isSafeInteger(address)) && address >= 0) {
    return new MemoryPlace(memory, address);
  }
  throw new LayoutError("LAYOUT_OUT_OF_RANGE", `${label}: ${show(address)} is not an address`);
}

/** TypeScript lets an async method stand for one that returns nothing, and we would decode stale bytes. */
function checkFinished(label: string, returned: unknown): void {
  if (returned instanceof Promise) throw invalidArgument(`${label}: readAt and writeAt must be synchronous`);
}

function toNumber(address: bigint): number {
  if (address <= Number.MAX_SAFE_INTEGER) return Number(address);
  throw new LayoutError("LAYOUT_OUT_OF_RANGE", "the address is too large for memory that is addressed by number");
}
