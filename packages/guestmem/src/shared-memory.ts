import { fstatSync } from "node:fs";
import { checkOptions, invalidArgument } from "@guestio/errors";
import {
  closeMemoryFile,
  createMemoryFile,
  hostAddressOf,
  isSealedAgainstShrinking,
  mapFileOver,
  mappingGranule,
  mapZeroesOver,
} from "@guestio/native";
import { allocateAligned, MAX_BUFFER_LENGTH } from "./aligned.ts";
import { checkCount, checkFlag } from "./arguments.ts";
import { MemoryError } from "./errors.ts";
import { Lifetime } from "./lifetime.ts";
import { PAGE_SIZE } from "./page.ts";
import { roundUp } from "./rounding.ts";

const OWNER = "SharedMemory";
/** Memory that does not fit in one buffer is cut into windows of this size, which leaves room to align each. */
const WINDOW_SIZE = 2 ** 31;
/** A quarter of a process's address space on x86-64. */
const MAX_SIZE = 2 ** 45;
const MAX_DESCRIPTOR = 2 ** 31 - 1;

export interface MapOptions {
  /** Where in the file the memory starts. Default: 0. */
  readonly offset?: number | undefined;
  /** Default: the rest of the file. */
  readonly length?: number | undefined;
  /** Default: false. */
  readonly readOnly?: boolean | undefined;
  /** Refuses a file that is not sealed against shrinking, with which its owner could crash us. Default: false. */
  readonly requireSeal?: boolean | undefined;
}

/** Bytes that are contiguous in this process. */
export interface Piece {
  /** Where they are in this process, or NaN without the addon. */
  readonly hostAddress: number;
  readonly length: number;
  readonly bytes: Uint8Array;
}

/** What the regions over a `SharedMemory` need of it, and its users do not. */
export let lifetimeOf: (memory: SharedMemory) => Lifetime;

/** The plain backing: page-aligned memory that threads share, and that takes no RAM until it is touched. */
export class SharedMemory {
  #windows: readonly Uint8Array[];
  #fd: number | undefined;
  #ownsFd = false;
  #readOnly = false;
  readonly #lifetime = new Lifetime();

  static {
    lifetimeOf = (memory) => memory.#lifetime;
  }

  /** Zeroed memory of `size` bytes, rounded up to pages. */
  constructor(size: number) {
    checkCount(OWNER, "the size", size, MAX_SIZE);
    this.#windows = inWindows(roundUp(size, PAGE_SIZE), 0, (_, length) => allocateAligned(length));
  }

  /** Zeroed memory with a descriptor that another process can map. `release` closes it. Needs the addon. */
  static memfd(size: number, options: { readonly name?: string } = {}): SharedMemory {
    checkOptions("SharedMemory.memfd", options, ["name"]);
    checkCount(OWNER, "the size", size, MAX_SIZE);
    const fd = createMemoryFile(String(options.name ?? "guestio"), roundUp(size, PAGE_SIZE));
    try {
      const memory = SharedMemory.map(fd);
      memory.#ownsFd = true;
      return memory;
    } catch (error) {
      closeMemoryFile(fd);
      throw error;
    }
  }

  /** Maps a file or a memfd. The descriptor stays the caller's, who may close it at once. Needs the addon. */
  static map(fd: number, options: MapOptions = {}): SharedMemory {
    checkOptions("SharedMemory.map", options, ["offset", "length", "readOnly", "requireSeal"]);
    const { offset = 0, readOnly = false, requireSeal = false } = options;
    checkCount(OWNER, "the descriptor", fd, MAX_DESCRIPTOR);
    checkCount(OWNER, "the offset", offset);
    checkFlag(OWNER, "readOnly", readOnly);
    checkFlag(OWNER, "requireSeal", requireSeal);
    const granule = mappingGranule(fd);
    // The seal comes first, or the file could shrink between the two checks.
    if (requireSeal && !isSealedAgainstShrinking(fd)) {
      throw invalidArgument(`${OWNER}: descriptor ${fd} is not sealed against shrinking`);
    }
    const size = lengthToMap(fd, offset, options.length);

    const memory = new SharedMemory(0);
    memory.#fd = fd;
    memory.#readOnly = readOnly;
    memory.#windows = inWindows(size, 3 * granule, (start, length) =>
      mapWindow(fd, offset + start, length, granule, readOnly),
    );
    return memory;
  }

  get size(): number {
    return this.#windows.reduce((size, window) => size + window.length, 0);
  }

  get readOnly(): boolean {
    return this.#readOnly;
  }

  /** The descriptor of a memfd or a mapped file, until the memory is released. */
  get fd(): number | undefined {
    return this.#lifetime.isReleased ? undefined : this.#fd;
  }

  /** The memory in order: one piece, or several of 2 GiB where it is too large for one buffer. */
  get pieces(): readonly Piece[] {
    return this.#windows.map((bytes) => ({
      bytes,
      length: bytes.length,
      get hostAddress() {
        return hostAddressOf(bytes);
      },
    }));
  }

  /** Where the memory is in this process, or NaN without the addon. Memory in several `pieces` has no one address. */
  get hostAddress(): number {
    const [first, second] = this.#windows;
    if (second !== undefined) {
      throw invalidArgument(`${OWNER}: ${this.size} bytes are not contiguous in this process; use its pieces`);
    }
    return first === undefined ? Number.NaN : hostAddressOf(first);
  }

  /** Refuses new locks, waits for those of all threads, and frees the memory. Every access fails from then on. */
  release(): Promise<void> {
    return this.#lifetime.release(() => {
      for (const { buffer } of this.#windows) mapZeroesOver(new Uint8Array(buffer));
      if (this.#ownsFd && this.#fd !== undefined) closeMemoryFile(this.#fd);
    });
  }

  [Symbol.asyncDispose](): Promise<void> {
    return this.release();
  }

  [Symbol.for("nodejs.util.inspect.custom")](): string {
    const notes = [this.fd !== undefined && `fd ${this.fd}`, this.#readOnly && "read-only"];
    notes.push(this.#lifetime.isReleased && "released");
    return `SharedMemory { ${[`${this.size} bytes`, ...notes.filter(Boolean)].join(", ")} }`;
  }
}

function inWindows(size: number, padding: number, make: (start: number, length: number) => Uint8Array): Uint8Array[] {
  const step = size + padding <= MAX_BUFFER_LENGTH ? size : WINDOW_SIZE;
  const windows: Uint8Array[] = [];
  for (let start = 0; start < size; start += step) windows.push(make(start, Math.min(step, size - start)));
  return windows;
}

/** Touching a mapping beyond the end of its file would raise SIGBUS. */
function lengthToMap(fd: number, offset: number, wanted: number | undefined): number {
  const file = fstatSync(fd);
  if (!file.isFile()) throw invalidArgument(`${OWNER}: descriptor ${fd} is not a regular file or a memfd`);
  const length = wanted ?? Math.max(0, file.size - offset);
  checkCount(OWNER, "the length", length, MAX_SIZE);
  if (length <= file.size - offset) return length;
  const problem = `${length} bytes at offset ${offset} do not fit in a file of ${file.size} bytes`;
  throw new MemoryError("MEMORY_OUT_OF_RANGE", `${OWNER}: ${problem}`);
}

function mapWindow(fd: number, offset: number, length: number, granule: number, readOnly: boolean): Uint8Array {
  const lead = offset % granule;
  const mappedLength = roundUp(lead + length, granule);
  // Huge pages need an address that is a multiple of their size.
  const reserved = allocateAligned(mappedLength + granule - PAGE_SIZE);
  const address = hostAddressOf(reserved);
  const start = roundUp(address, granule) - address;
  mapFileOver(reserved.subarray(start, start + mappedLength), fd, offset - lead, readOnly);
  return reserved.subarray(start + lead, start + lead + length);
}
