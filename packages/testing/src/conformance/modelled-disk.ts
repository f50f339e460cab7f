import type { Disk, SeededRandom, WriteZeroesOptions } from "@guestio/disk";
import { violation } from "./failure.ts";
import { GuardedMemory } from "./guarded-memory.ts";
import type { Shape } from "./shapes.ts";
import { stretchesToTest, Window } from "./window.ts";

export interface Range {
  readonly offset: number;
  readonly length: number;
}

/** A buffer stays unused for this many requests, so that a late write to it is seen. */
const QUARANTINE_LENGTH = 32;

const describe = (kind: string, { offset, length }: Range) => `a ${kind} of ${length} bytes at offset ${offset}`;

/** Sends each request to a disk and to its model, and throws when they differ. */
export class ModelledDisk {
  disk: Disk;
  readonly random: SeededRandom;
  readonly windows: Window[] = [];
  readonly longestRequest: number;
  readonly #noise: Uint8Array;
  readonly #quarantine: GuardedMemory[] = [];

  /** Without `contents`, the model starts as whatever the disk first reads as. */
  static async of(disk: Disk, random: SeededRandom, contents?: Uint8Array | "zeroes"): Promise<ModelledDisk> {
    if (disk.size === 0) throw violation("the disk is empty, so nothing can be checked");
    if (contents instanceof Uint8Array && contents.length !== disk.size) {
      throw violation(`the disk has ${disk.size} bytes, but its contents should have ${contents.length}`);
    }
    const modelled = new ModelledDisk(disk, random);
    for (const { start, length } of stretchesToTest(disk)) {
      const bytes = contents instanceof Uint8Array ? contents.subarray(start, start + length) : new Uint8Array(length);
      if (contents === undefined) await disk.read(start, bytes);
      modelled.windows.push(new Window(start, bytes, disk.sectorSize));
    }
    return modelled;
  }

  private constructor(disk: Disk, random: SeededRandom) {
    this.disk = disk;
    this.random = random;
    this.longestRequest = Math.min(disk.size, Math.max(256 * 1024, disk.sectorSize));
    this.#noise = new Uint8Array(2 * this.longestRequest);
    const words = new Uint32Array(this.#noise.buffer, 0, this.#noise.length >>> 2);
    for (let index = 0; index < words.length; index++) words[index] = random.below(2 ** 32);
  }

  /** Bytes that differ from call to call. */
  noise(length: number): Uint8Array {
    const start = this.random.below(this.#noise.length - length);
    return this.#noise.slice(start, start + length);
  }

  windowAt(offset: number): Window {
    return this.windows.find(({ end }) => offset < end) as Window;
  }

  async read(range: Range, shape: Shape): Promise<Uint8Array> {
    const bytes = this.noise(range.length);
    const description = `${describe("read", range)} into ${shape}`;
    await this.#withMemory((memory) =>
      memory.lend({ kind: "read", description, shape }, bytes, this.random, (into) =>
        this.disk.read(range.offset, into),
      ),
    );
    this.windowAt(range.offset).compare(range.offset, bytes, description);
    return bytes;
  }

  async write(range: Range, shape: Shape, { fua = false, bytes = this.noise(range.length) } = {}): Promise<void> {
    const description = `${describe("write", range)} from ${shape}`;
    const window = this.windowAt(range.offset);
    window.forget(range.offset, range.length);
    await this.#withMemory((memory) =>
      memory.lend({ kind: "write", description, shape }, bytes, this.random, (from) =>
        this.disk.write(range.offset, from, { fua }),
      ),
    );
    window.set(range.offset, bytes);
  }

  async writeZeroes({ offset, length }: Range, options?: WriteZeroesOptions): Promise<void> {
    this.windowAt(offset).forget(offset, length);
    await this.disk.writeZeroes(offset, length, options);
    this.windowAt(offset).set(offset, new Uint8Array(length));
  }

  async discard({ offset, length }: Range): Promise<void> {
    if (this.disk.afterDiscard !== "unchanged") this.windowAt(offset).forget(offset, length);
    await this.disk.discard(offset, length);
    if (this.disk.afterDiscard === "zeroes") this.windowAt(offset).set(offset, new Uint8Array(length));
  }

  async extents(range: Range): Promise<void> {
    for (const { offset, length, zero } of await this.disk.extents(range.offset, range.length)) {
      const source = describe("zero extent", { offset, length });
      if (zero) this.windowAt(offset).compare(offset, new Uint8Array(length), source);
    }
  }

  /** Each window, in ranges that one request can take. */
  *allRanges(): Iterable<Range> {
    for (const { start, end } of this.windows) {
      for (let offset = start; offset < end; offset += this.longestRequest) {
        yield { offset, length: Math.min(this.longestRequest, end - offset) };
      }
    }
  }

  async verify(): Promise<void> {
    for (const range of this.allRanges()) {
      await this.read(range, "contiguous pages");
      await this.extents(range);
    }
    this.checkMemoryUntouched();
  }

  checkMemoryUntouched(): void {
    for (const memory of this.#quarantine) memory.checkUntouched();
  }

  async #withMemory(use: (memory: GuardedMemory) => Promise<void>): Promise<void> {
    const rested = this.#quarantine.length >= QUARANTINE_LENGTH ? this.#quarantine.shift() : undefined;
    const memory = rested ?? new GuardedMemory(this.longestRequest);
    try {
      await use(memory);
    } finally {
      this.#quarantine.push(memory);
    }
  }
}
