import { MAX_BUFFER_LENGTH } from "./aligned.ts";
import { checkBytes, checkCount, checkPart } from "./arguments.ts";

/** What a cursor needs of a `GuestMemory`. `Range` is `PagedRange`, which imports this file to make its cursors. */
export interface RangeAccess<Range> {
  readRange(ranges: Range | readonly Range[], into: Uint8Array): void;
  writeRange(ranges: Range | readonly Range[], bytes: Uint8Array): void;
  fillRange(ranges: Range | readonly Range[], value: number): void;
  probeRange(ranges: Range | readonly Range[]): void;
}

type Slicer<Range> = (offset: number, length: number) => Range | readonly Range[];

/** A position in some ranges. A step that fails, or that does not fit, does not move it. */
abstract class Cursor<Range> {
  protected readonly memory: RangeAccess<Range>;
  readonly #length: number;
  readonly #slice: Slicer<Range>;
  #position = 0;

  constructor(memory: RangeAccess<Range>, length: number, slice: Slicer<Range>) {
    this.memory = memory;
    this.#length = length;
    this.#slice = slice;
  }

  /** How many bytes are behind the cursor. */
  get position(): number {
    return this.#position;
  }

  get remaining(): number {
    return this.#length - this.#position;
  }

  skip(count: number): void {
    this.checkRoom(count);
    this.#position += count;
  }

  protected checkRoom(count: number): void {
    checkPart(this.constructor.name, this.#position, count, this.#length);
  }

  protected next(count: number): Range | readonly Range[] {
    this.checkRoom(count);
    return this.#slice(this.#position, count);
  }
}

/** Reads guest memory in sequence, across pages and ranges. */
export class MemoryReader<Range = unknown> extends Cursor<Range> {
  /** Fills `into`. */
  read(into: Uint8Array): void {
    checkBytes("MemoryReader", into);
    this.memory.readRange(this.next(into.length), into);
    this.skip(into.length);
  }

  /** A copy of the next `count` bytes, or of all that remain. A guest chooses `remaining`: bound it first. */
  readBytes(count = this.remaining): Uint8Array {
    this.memory.probeRange(this.next(count));
    checkCount("MemoryReader", "the count", count, MAX_BUFFER_LENGTH);
    const bytes = new Uint8Array(count);
    this.read(bytes);
    return bytes;
  }
}

/** Writes guest memory in sequence, across pages and ranges. */
export class MemoryWriter<Range = unknown> extends Cursor<Range> {
  write(bytes: Uint8Array): void {
    checkBytes("MemoryWriter", bytes);
    this.memory.writeRange(this.next(bytes.length), bytes);
    this.skip(bytes.length);
  }

  fill(value: number, count = this.remaining): void {
    this.memory.fillRange(this.next(count), value);
    this.skip(count);
  }

  zero(count = this.remaining): void {
    this.fill(0, count);
  }
}
