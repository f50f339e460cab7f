import type { AddressMap } from "./address-map.ts";
import { addressMapOf, type GuestMemory } from "./guest-memory.ts";

/**
 * Little-endian fields, checked as any access is, but moved by plain loads and stores. Those are several times faster
 * than atomic ones, and have no order of their own: they suit what an atomic access publishes, or has announced.
 */
export class PlainAccess {
  readonly memory: GuestMemory;
  readonly #map: AddressMap;
  /** What `#open` found. Bytes that are not in one mapping pass through `#staged`. */
  #at = 0;
  #staged: Uint8Array | undefined;

  constructor(memory: GuestMemory) {
    this.memory = memory;
    this.#map = addressMapOf(memory);
  }

  readU16(gpa: number): number {
    return this.#open(gpa, 2, false).getUint16(this.#at, true);
  }

  readWords(gpa: number, into: Uint32Array): void {
    const view = this.#open(gpa, 4 * into.length, false);
    const at = this.#at;
    for (let index = 0; index < into.length; index++) into[index] = view.getUint32(at + 4 * index, true);
  }

  writeU8(gpa: number, value: number): void {
    this.#open(gpa, 1, true).setUint8(this.#at, value);
    this.#commit(gpa);
  }

  writeU16(gpa: number, value: number): void {
    this.#open(gpa, 2, true).setUint16(this.#at, value, true);
    this.#commit(gpa);
  }

  /** An aligned word goes in with one store, so a process that is killed leaves the old value or the new one. */
  writeU32(gpa: number, value: number): void {
    const region = this.#map.locate(gpa, 4, true, "write");
    const words = region?.words;
    if (region !== undefined && words !== undefined) {
      const index = (gpa - region.start + words.skew) / 4;
      // Until V8 has optimized its caller, a DataView stores one byte at a time.
      if (Number.isInteger(index)) words.u32[index] = value;
      else words.view.setUint32(gpa - region.start + words.skew, value, true);
    } else {
      this.#stage(gpa, 4, true).setUint32(0, value, true);
      this.#commit(gpa);
    }
  }

  writeWords(gpa: number, words: Uint32Array): void {
    const view = this.#open(gpa, 4 * words.length, true);
    for (let index = 0; index < words.length; index++) {
      view.setUint32(this.#at + 4 * index, words[index] as number, true);
    }
    this.#commit(gpa);
  }

  #open(gpa: number, length: number, forWrite: boolean): DataView {
    const region = this.#map.locate(gpa, length, forWrite, forWrite ? "write" : "read");
    const words = region?.words;
    if (region === undefined || words === undefined) return this.#stage(gpa, length, forWrite);
    this.#at = gpa - region.start + words.skew;
    this.#staged = undefined;
    return words.view;
  }

  #stage(gpa: number, length: number, forWrite: boolean): DataView {
    const staged = new Uint8Array(length);
    if (!forWrite) this.#map.read(gpa, staged);
    this.#at = 0;
    this.#staged = staged;
    return new DataView(staged.buffer);
  }

  #commit(gpa: number): void {
    if (this.#staged !== undefined) this.#map.write(gpa, this.#staged);
  }
}
