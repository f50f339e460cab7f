import { hex } from "@guestio/errors";
import type { PlainAccess } from "@guestio/guestmem";
import { struct, u32le, u64le } from "@guestio/layout";
import { badChain } from "../errors.ts";

export const NEXT = 1;
export const WRITE = 2;
export const INDIRECT = 4;

/**
 * The `tail` of a split descriptor is its flags and then the next index; that of a packed one is its id and then its
 * flags.
 */
const stored = struct("virtq_desc", { address: u64le, length: u32le, tail: u32le });
export const DESCRIPTOR_SIZE = stored.size;
export const LENGTH = stored.offsetOf("length");
export const TAIL = stored.offsetOf("tail");

/** A run of guest memory. */
export interface Segment {
  readonly gpa: number;
  readonly length: number;
}

/** Our own copy of a descriptor, which the guest cannot change between a check and its use. */
export interface Descriptor extends Segment {
  readonly flags: number;
}

/** A descriptor in a `DescriptorList`, which overwrites it when the list is filled again. */
export class DescriptorRecord implements Descriptor {
  gpa = 0;
  length = 0;
  flags = 0;
  /** The next index of a split descriptor, or the id of a packed one. */
  link = 0;
}

/** A list that keeps its records when it is emptied, so that reading a chain allocates nothing. */
export class DescriptorList {
  count = 0;
  readonly #records = [new DescriptorRecord()];

  /** `index` is below `count`. */
  at(index: number): DescriptorRecord {
    return this.#records[index] as DescriptorRecord;
  }

  add(gpa: number, length: number, flags: number): DescriptorRecord {
    if (this.count === this.#records.length) this.#records.push(new DescriptorRecord());
    const record = this.at(this.count++);
    record.gpa = gpa;
    record.length = length;
    record.flags = flags;
    return record;
  }
}

/** What a driver has made available: the descriptors in the queue itself, of which the last may be indirect. */
export class Offer extends DescriptorList {
  id = 0;
}

/** One descriptor on its way to or from guest memory: its address in two halves, its length and its tail. */
const words = new Uint32Array(DESCRIPTOR_SIZE / 4);

/** Adds the descriptor at `at` to a list. */
export function readDescriptor(
  memory: PlainAccess,
  at: number,
  isPacked: boolean,
  into: DescriptorList,
): DescriptorRecord {
  memory.readFourWords(at, words);
  const low = words[0] as number;
  const high = words[1] as number;
  const length = words[2] as number;
  const first = (words[3] as number) & 0xffff;
  const second = (words[3] as number) >>> 16;
  const gpa = high === 0 ? low : high * 2 ** 32 + low;
  // Rounding cannot bring an address that is too large back under the limit.
  if (gpa > Number.MAX_SAFE_INTEGER - length) throw outOfRange(low, high, length);
  const record = into.add(gpa, length, isPacked ? second : first);
  record.link = isPacked ? first : second;
  return record;
}

function outOfRange(low: number, high: number, length: number): Error {
  return badChain(`${length} bytes at ${hex((BigInt(high) << 32n) + BigInt(low))} are out of range`);
}

export function writeDescriptor(memory: PlainAccess, at: number, { gpa, length }: Segment, tail: number): void {
  // A store drops the fraction and keeps the low 32 bits.
  words[0] = gpa;
  words[1] = gpa / 2 ** 32;
  words[2] = length;
  words[3] = tail;
  memory.writeWords(at, words);
}

export const tailOf = (first: number, second: number) => first + second * 2 ** 16;
