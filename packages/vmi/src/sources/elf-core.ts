import { hex } from "@guestio/errors";
import { roundUp } from "@guestio/guestmem";
import { field, type Layout, struct, u8, u16le, u32le, u64le, utf8 } from "@guestio/layout";
import { VmiError } from "../errors.ts";
import { CPU_STATE_VERSION, type CpuState, cpuState } from "./cpu-state.ts";
import type { ReadOnlyFile } from "./read-only-file.ts";
import { MAX_SEGMENTS, PHYSICAL_LIMIT, type Segment, withoutOverlap } from "./segment.ts";

export const ELF_MAGIC = "\x7fELF";

const MAX_NOTES = 2 ** 14;

const [ELFCLASS64, ELFDATA2LSB, ET_CORE, EM_X86_64] = [2, 1, 4, 62];
const [PT_LOAD, PT_NOTE] = [1, 4];
/** The count of program headers is too large for its field, and is in the first section header. */
const PN_XNUM = 0xffff;

const fileHeader = struct("the ELF header", {
  magic: utf8(4),
  wordClass: u8,
  byteOrder: u8,
  type: field(u16le, { offset: 16 }),
  machine: u16le,
  programHeaders: field(u64le, { offset: 32 }),
  sectionHeaders: u64le,
  programHeaderSize: field(u16le, { offset: 54 }),
  programHeaderCount: u16le,
});
const sectionHeader = struct("the section header", { info: field(u32le, { offset: 44 }) });
const programHeader = struct(
  "a program header",
  { type: u32le, offset: field(u64le, { offset: 8 }), gpa: field(u64le, { offset: 24 }), length: u64le },
  { size: 56 },
);
const noteHeader = struct("a note", { nameSize: u32le, size: u32le, type: u32le });
const qemuNote = struct("a note", { name: utf8(5), version: field(u32le, { offset: 8 }) });

const badCore = (file: ReadOnlyFile, problem: string) => new VmiError("VMI_BAD_IMAGE", `${file.path}: ${problem}`);
const padded = (size: number) => BigInt(roundUp(size, 4));

function read<Value>(file: ReadOnlyFile, layout: Layout<Value>, offset: bigint): Value {
  if (offset + BigInt(layout.size) <= file.size) return layout.read(file, Number(offset));
  throw badCore(file, `the core is cut short: it has ${file.size} bytes, and a header lies at ${offset}`);
}

function programHeadersOf(file: ReadOnlyFile) {
  const header = read(file, fileHeader, 0n);
  if (header.magic !== ELF_MAGIC || header.type !== ET_CORE) throw badCore(file, "not an ELF core");
  if (header.wordClass !== ELFCLASS64 || header.byteOrder !== ELFDATA2LSB || header.machine !== EM_X86_64) {
    throw badCore(file, `not the core of an x86-64 guest in 64-bit mode (its machine is ${header.machine})`);
  }
  const { programHeaders, programHeaderSize: size, programHeaderCount } = header;
  if (size < programHeader.size) throw badCore(file, `${size} bytes are too few for a program header`);
  const count =
    programHeaderCount === PN_XNUM ? read(file, sectionHeader, header.sectionHeaders).info : programHeaderCount;
  if (count > MAX_SEGMENTS) throw badCore(file, `${count} segments are more than the limit of ${MAX_SEGMENTS}`);
  return Array.from({ length: count }, (_, index) => read(file, programHeader, programHeaders + BigInt(index * size)));
}

function cpusIn(file: ReadOnlyFile, noteSegments: readonly { offset: bigint; length: bigint }[]): CpuState[] {
  const cpus: CpuState[] = [];
  let count = 0;
  for (const { offset, length } of noteSegments) {
    for (let at = offset; at + BigInt(noteHeader.size) <= offset + length; ) {
      if (++count > MAX_NOTES) throw badCore(file, `the core has more than ${MAX_NOTES} notes`);
      const { nameSize, size } = read(file, noteHeader, at);
      const nameAt = at + BigInt(noteHeader.size);
      const contentAt = nameAt + padded(nameSize);
      at = contentAt + padded(size);
      if (nameSize !== "QEMU\0".length || size < cpuState.size) continue;
      const { name, version } = read(file, qemuNote, nameAt);
      if (name === "QEMU" && version === CPU_STATE_VERSION) cpus.push(read(file, cpuState, contentAt));
    }
  }
  return cpus;
}

/** Reads the headers of what `dump-guest-memory` wrote. Memory that the file does not hold becomes a hole. */
export function readElfCore(file: ReadOnlyFile): { segments: Segment[]; cpus: CpuState[] } {
  const headers = programHeadersOf(file);
  const segments = headers
    .filter(({ type, offset }) => type === PT_LOAD && offset < file.size)
    .map(({ gpa, offset, length }) => {
      if (gpa + length > PHYSICAL_LIMIT) throw badCore(file, `the segment at ${hex(gpa)} ends beyond 2^52`);
      return { gpa: Number(gpa), offset: Number(offset), length: Math.min(Number(length), file.size - Number(offset)) };
    });
  const distinct = withoutOverlap(segments);
  // Otherwise a small file could stand for terabytes to search.
  if (distinct.reduce((sum, { length }) => sum + length, 0) > file.size) {
    throw badCore(file, "its segments hold more memory than the file has bytes");
  }
  const notes = headers.filter(({ type }) => type === PT_NOTE);
  return { segments: distinct, cpus: cpusIn(file, notes) };
}
