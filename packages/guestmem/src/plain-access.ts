import type { AddressMap } from "./address-map.ts";
import { addressMapOf, type GuestMemory } from "./guest-memory.ts";
import type { Region } from "./regions/region.ts";
import { Words } from "./regions/words.ts";

const NO_WORDS = new Words(new Uint8Array());
const MUST_COPY = -1;

const bytesOf = (words: Uint32Array) => new Uint8Array(words.buffer, words.byteOffset, words.byteLength);

/**
 * Little-endian fields, checked as any access is, but moved by plain loads and stores. Those are several times faster
 * than atomic ones, and have no order of their own: they suit what an atomic access publishes, or has announced.
 * An aligned field is one store, so a process that is killed leaves its old value or its new one.
 *
 * What is misaligned, unmapped, in two regions or behind a `pageAccess` callback is copied as `readAt` would copy it.
 */
export class PlainAccess {
  readonly memory: GuestMemory;
  readonly #map: AddressMap;
  /** The region of the last access, which the next is likely to be in. Its views empty if its buffer is replaced. */
  #region: Region | undefined;
  #start = 0;
  #words = NO_WORDS;

  constructor(memory: GuestMemory) {
    this.memory = memory;
    this.#map = addressMapOf(memory);
  }

  readU16(gpa: number): number {
    const at = this.#locate(gpa, 2, 2, false);
    return at === MUST_COPY ? this.memory.readU16(gpa) : (this.#words.u16[at >>> 1] as number);
  }

  /** Fills `into`, which has four words, as a descriptor or a request's header has. */
  readFourWords(gpa: number, into: Uint32Array): void {
    const at = this.#locate(gpa, 16, 4, false);
    if (at === MUST_COPY) {
      this.#map.read(gpa, bytesOf(into));
      return;
    }
    const { u32 } = this.#words;
    const index = at >>> 2;
    into[0] = u32[index] as number;
    into[1] = u32[index + 1] as number;
    into[2] = u32[index + 2] as number;
    into[3] = u32[index + 3] as number;
  }

  readWords(gpa: number, into: Uint32Array): void {
    const at = this.#locate(gpa, 4 * into.length, 4, false);
    if (at === MUST_COPY) {
      this.#map.read(gpa, bytesOf(into));
      return;
    }
    const { u32 } = this.#words;
    for (let index = 0; index < into.length; index++) into[index] = u32[(at >>> 2) + index] as number;
  }

  readU32(gpa: number): number {
    const at = this.#locate(gpa, 4, 4, false);
    return at === MUST_COPY ? this.memory.readU32(gpa) : (this.#words.u32[at >>> 2] as number);
  }

  writeU8(gpa: number, value: number): void {
    const at = this.#locate(gpa, 1, 1, true);
    if (at === MUST_COPY) this.memory.writeU8(gpa, value);
    else {
      this.#words.u8[at] = value;
      this.#markWritten(at, 1);
    }
  }

  writeU16(gpa: number, value: number): void {
    const at = this.#locate(gpa, 2, 2, true);
    if (at === MUST_COPY) this.memory.writeU16(gpa, value);
    else {
      this.#words.u16[at >>> 1] = value;
      this.#markWritten(at, 2);
    }
  }

  writeU32(gpa: number, value: number): void {
    const at = this.#locate(gpa, 4, 4, true);
    if (at === MUST_COPY) this.memory.writeU32(gpa, value);
    else {
      this.#words.u32[at >>> 2] = value;
      this.#markWritten(at, 4);
    }
  }

  writeWords(gpa: number, words: Uint32Array): void {
    const at = this.#locate(gpa, 4 * words.length, 4, true);
    if (at === MUST_COPY) {
      this.#map.write(gpa, bytesOf(words));
      return;
    }
    const { u32 } = this.#words;
    for (let index = 0; index < words.length; index++) u32[(at >>> 2) + index] = words[index] as number;
    this.#markWritten(at, 4 * words.length);
  }

  /** Writes `words` and then `padding` zero bytes, a multiple of 8. It suits a packed struct, which may be anywhere. */
  writePadded(gpa: number, words: Uint32Array, padding: number): void {
    const length = 4 * words.length + padding;
    const at = this.#locate(gpa, length, 1, true);
    if (at === MUST_COPY) {
      this.#map.write(gpa, Buffer.concat([bytesOf(words)], length));
      return;
    }
    const { view } = this.#words;
    for (let index = 0; index < words.length; index++) view.setUint32(at + 4 * index, words[index] as number, true);
    // A float is the widest store that needs no bigint, and `fill` is slow on shared memory.
    for (let next = at + length - padding; next < at + length; next += 8) view.setFloat64(next, 0, true);
    this.#markWritten(at, length);
  }

  #markWritten(at: number, length: number): void {
    (this.#region as Region).markWritten(at, length);
  }

  /** Checks an access and gives its offset in `#words`, or gives `MUST_COPY`. */
  #locate(gpa: number, length: number, alignment: number, forWrite: boolean): number {
    const at = gpa - this.#start;
    // The mask changes an offset that is misaligned, negative or beyond 32 bits.
    if ((at & -alignment) >>> 0 !== at || at + length > this.#words.u8.length) {
      return this.#changeRegion(gpa, length, alignment, forWrite);
    }
    (this.#region as Region).check(at, length, forWrite, forWrite ? "write" : "read");
    return at;
  }

  #changeRegion(gpa: number, length: number, alignment: number, forWrite: boolean): number {
    const region = this.#map.find(gpa);
    // A callback could replace the buffer between the test of the bounds and the access.
    if (region === undefined || region.traits.pageAccess !== undefined) return MUST_COPY;
    const at = gpa - region.start;
    if (at % alignment !== 0 || length > region.end - gpa) return MUST_COPY;
    region.check(at, length, forWrite, forWrite ? "write" : "read");
    const { words } = region;
    if (words === undefined || words.skew !== 0) return MUST_COPY;
    this.#region = region;
    this.#start = region.start;
    this.#words = words;
    return at;
  }
}
