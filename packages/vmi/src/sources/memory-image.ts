import { checkOptions, invalidArgument } from "@guestio/errors";
import { GuestMemory, type Run } from "@guestio/guestmem";
import { VmiError } from "../errors.ts";
import { AddressSpace } from "../paging/address-space.ts";
import { type CpuState, levelsOf } from "./cpu-state.ts";
import { detectFormat, FORMATS, type Format } from "./detect.ts";
import { readElfCore } from "./elf-core.ts";
import { limeSegments } from "./lime.ts";
import { lowMemoryOf, type Machine, rawSegments } from "./raw.ts";
import { ReadOnlyFile } from "./read-only-file.ts";
import type { Segment } from "./segment.ts";

export interface MemoryImageOptions {
  /** Default: raw with `machine` or `lowMemory`, and otherwise what the file's first bytes say. */
  readonly format?: Format | undefined;
  /** The file is the RAM of this QEMU machine, which moves a part of it above 4 GiB. */
  readonly machine?: Machine | undefined;
  /** The same for any machine: how many bytes of the file lie below 4 GiB. */
  readonly lowMemory?: number | undefined;
}

function layoutOf(file: ReadOnlyFile, format: Format, lowMemory: number | undefined) {
  if (format === "elf") return readElfCore(file);
  return { segments: format === "lime" ? limeSegments(file) : rawSegments(file.size, lowMemory), cpus: [] };
}

/** A guest's physical memory in a file, which is read as it is needed. */
export class MemoryImage {
  readonly format: Format;
  /** Read-only, and with a hole wherever the file has nothing. */
  readonly memory: GuestMemory;
  /** Empty unless the file is an ELF core. */
  readonly cpus: readonly CpuState[];
  readonly #file: ReadOnlyFile;
  readonly #segments: readonly Segment[];

  private constructor(file: ReadOnlyFile, { format, machine, lowMemory }: MemoryImageOptions) {
    if (file.size === 0) throw new VmiError("VMI_BAD_IMAGE", `${file.path}: the file is empty`);
    this.format = format ?? ((machine ?? lowMemory) === undefined ? detectFormat(file) : "raw");
    const low = machine === undefined ? lowMemory : lowMemoryOf(machine, file.size);
    const { segments, cpus } = layoutOf(file, this.format, low);
    const ranges = segments.map(({ gpa, offset, length }) => ({
      gpa,
      backing: { size: length, read: (at: number, into: Uint8Array) => file.readAt(offset + at, into) },
    }));
    this.memory = GuestMemory.fromRanges(file.path, ranges);
    this.cpus = cpus;
    this.#file = file;
    this.#segments = segments;
  }

  /** Opens a raw image, an ELF core from `dump-guest-memory`, a LiME capture, or the RAM file of a running QEMU. */
  static async open(path: string, options: MemoryImageOptions = {}): Promise<MemoryImage> {
    checkOptions("MemoryImage.open", options, ["format", "machine", "lowMemory"]);
    const { format = "raw", machine, lowMemory } = options;
    if (!FORMATS.includes(format)) throw invalidArgument(`the format must be raw, elf or lime, not ${format}`);
    if ([format !== "raw", machine !== undefined, lowMemory !== undefined].filter(Boolean).length > 1) {
      throw invalidArgument(
        "a machine, a size of low memory and a format with headers each say where RAM lies: give one",
      );
    }
    const file = new ReadOnlyFile(path);
    try {
      return new MemoryImage(file, options);
    } catch (thrown) {
      file.close();
      throw thrown;
    }
  }

  /** How many bytes have been read from the file. */
  get bytesRead(): number {
    return this.#file.bytesRead;
  }

  /** The address space that was current on a processor. */
  addressSpace(cpu = 0): AddressSpace {
    const state = this.cpus[cpu];
    if (state !== undefined) return new AddressSpace(this.memory, state.cr3, { levels: levelsOf(state) });
    throw invalidArgument(`${this.memory.name}: no processor ${cpu}; it has the registers of ${this.cpus.length}`);
  }

  /** The memory that is worth searching, in order: all the rest is absent, or zeroes that the file does not store. */
  async *storedRuns(): AsyncGenerator<Run> {
    for (const segment of this.#segments) {
      for await (const { offset, length } of this.#file.dataIn(segment)) {
        yield { gpa: segment.gpa + (offset - segment.offset), length };
      }
    }
  }

  async close(): Promise<void> {
    this.#file.close();
  }

  [Symbol.asyncDispose](): Promise<void> {
    return this.close();
  }
}
