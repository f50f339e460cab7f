import { checkOptions, invalidArgument } from "@guestio/errors";
import type { DiskRequest } from "../backend.ts";
import { DiskError } from "../errors.ts";
import { InFlight } from "../in-flight.ts";
import { checkFlags } from "../layer.ts";
import { DirtyBitmap, type DirtyRange } from "./dirty-bitmap.ts";
import type { AddBitmapOptions, DirtyBitmapInfo, DirtyBitmaps } from "./dirty-bitmaps.ts";

/** QEMU's limit. */
const MAX_NAME_BYTES = 1023;

export interface NamedBitmap {
  readonly granularity: number;
  enabled: boolean;
  /** An inconsistent bitmap has none, and a `problem` instead. */
  readonly bits: DirtyBitmap | undefined;
  readonly problem?: string | undefined;
}

/** Stores the bitmaps of a set, so that they outlast it. */
export interface BitmapStorage {
  readonly readOnly: boolean;
  /** Throws unless there is room for one more bitmap. */
  checkRoom(granularity: number): void;
  /** Makes the list of names durable, with every bitmap marked as in use. */
  update(): Promise<void>;
}

/** The bitmaps of one disk, in memory. Whoever serves the disk calls `record` and `resize`. */
export class BitmapSet implements DirtyBitmaps {
  readonly #owner: string;
  readonly #storage: BitmapStorage | undefined;
  readonly #bitmaps: Map<string, NamedBitmap>;
  readonly #updates = new InFlight();
  /** The bits of those that are enabled, so that a write looks at no others. */
  #recording: DirtyBitmap[] = [];
  #size: number;
  #isClosed = false;

  constructor(owner: string, size: number, storage?: BitmapStorage, bitmaps = new Map<string, NamedBitmap>()) {
    this.#owner = owner;
    this.#size = size;
    this.#storage = storage;
    this.#bitmaps = bitmaps;
    this.#findRecording();
  }

  get persistent(): boolean {
    return this.#storage !== undefined;
  }

  get readOnly(): boolean {
    return this.#storage?.readOnly === true;
  }

  get byName(): ReadonlyMap<string, Readonly<NamedBitmap>> {
    return this.#bitmaps;
  }

  /** Takes any request that has ended. */
  record(request: DiskRequest): void {
    if (request.kind === "write") this.mark(request.offset, request.buffers.length);
    else if (request.kind === "writeZeroes" || request.kind === "discard") this.mark(request.offset, request.length);
  }

  mark(offset: number, length: number): void {
    for (const bits of this.#recording) bits.mark(offset, length);
  }

  /** New space is dirty, as a backup from before the disk shrank may hold data there. */
  resize(size: number): void {
    const before = this.#size;
    this.#size = size;
    for (const { bits } of this.#bitmaps.values()) bits?.resize(size);
    if (size > before) this.mark(before, size - before);
  }

  /** Refuses further changes, and waits for those that are being made durable. */
  close(): Promise<void> {
    this.#isClosed = true;
    return this.#updates.settled();
  }

  list(): DirtyBitmapInfo[] {
    return [...this.#bitmaps].map(([name, { granularity, enabled, bits }]) => ({
      name,
      granularity,
      enabled,
      inconsistent: bits === undefined,
    }));
  }

  copy(name: string): DirtyBitmap {
    return this.#bitsOf(name).copy();
  }

  ranges(name: string, offset?: number, length?: number): Iterable<DirtyRange> {
    return this.#bitsOf(name).ranges(offset, length);
  }

  add(name: string, options: AddBitmapOptions = {}): Promise<void> {
    return this.#change(() => {
      checkOptions("add", options, ["granularity", "enabled"]);
      checkFlags("add", { enabled: options.enabled });
      this.#checkNewName(name);
      const bits = new DirtyBitmap(this.#size, { granularity: options.granularity });
      this.#storage?.checkRoom(bits.granularity);
      const added = { granularity: bits.granularity, enabled: options.enabled ?? true, bits };
      this.#bitmaps.set(name, added);
      return () => {
        if (this.#bitmaps.get(name) === added) this.#bitmaps.delete(name);
      };
    });
  }

  remove(name: string): Promise<void> {
    return this.#change(() => {
      this.#named(name);
      this.#bitmaps.delete(name);
    });
  }

  clear(name: string, offset?: number, length?: number): Promise<void> {
    return this.#change(() => {
      const bits = this.#bitsOf(name);
      const before = bits.copy();
      bits.clear(offset, length);
      return () => bits.merge(before);
    });
  }

  merge(name: string, bits: DirtyBitmap): Promise<void> {
    return this.#change(() => this.#bitsOf(name).merge(bits));
  }

  enable(name: string): Promise<void> {
    return this.#setEnabled(name, true);
  }

  disable(name: string): Promise<void> {
    return this.#setEnabled(name, false);
  }

  #setEnabled(name: string, enabled: boolean): Promise<void> {
    return this.#change(() => {
      this.#bitsOf(name);
      this.#named(name).enabled = enabled;
    });
  }

  /** `apply` runs inside the call, and may give a function that undoes it. */
  async #change(apply: () => (() => void) | void): Promise<void> {
    if (this.#isClosed) throw new DiskError("DISK_CLOSED", `${this.#owner}: the disk is closed`);
    if (this.readOnly) throw new DiskError("DISK_READ_ONLY", `${this.#owner}: its dirty bitmaps are read-only`);
    const undo = apply();
    this.#findRecording();
    const leave = this.#updates.enter();
    try {
      await this.#storage?.update();
    } catch (error) {
      undo?.();
      this.#findRecording();
      throw error;
    } finally {
      leave();
    }
  }

  #findRecording(): void {
    this.#recording = [...this.#bitmaps.values()].flatMap(({ enabled, bits }) => (enabled && bits ? [bits] : []));
  }

  #checkNewName(name: string): void {
    // A lone surrogate would not come back from UTF-8, and QEMU ends a name at a NUL.
    const isText = typeof name === "string" && /^[^\0\p{Cs}]+$/u.test(name);
    if (!isText || Buffer.byteLength(name) > MAX_NAME_BYTES) {
      const rule = `text of 1 to ${MAX_NAME_BYTES} bytes without a NUL`;
      throw invalidArgument(`${this.#owner}: a bitmap's name must be ${rule}, not ${JSON.stringify(name)}`);
    }
    if (this.#bitmaps.has(name)) {
      throw invalidArgument(`${this.#owner}: it already has a dirty bitmap ${JSON.stringify(name)}`);
    }
  }

  #named(name: string): NamedBitmap {
    const bitmap = this.#bitmaps.get(name);
    if (bitmap) return bitmap;
    throw invalidArgument(`${this.#owner}: it has no dirty bitmap ${JSON.stringify(name)}`);
  }

  #bitsOf(name: string): DirtyBitmap {
    const { bits, problem } = this.#named(name);
    if (bits) return bits;
    const subject = `its dirty bitmap ${JSON.stringify(name)}`;
    throw new DiskError("DISK_CORRUPT", `${this.#owner}: ${subject} is inconsistent, as ${problem}`);
  }
}
