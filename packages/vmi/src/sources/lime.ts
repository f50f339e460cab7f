// The format of LiME and AVML: each range of RAM follows a header of its own.
import { hex } from "@guestio/errors";
import { struct, u32le, u64le, utf8 } from "@guestio/layout";
import { VmiError } from "../errors.ts";
import type { ReadOnlyFile } from "./read-only-file.ts";
import { MAX_SEGMENTS, PHYSICAL_LIMIT, type Segment, withoutOverlap } from "./segment.ts";

export const LIME_MAGIC = "EMiL";
const VERSION = 1;

const rangeHeader = struct(
  "a LiME header",
  { magic: utf8(4), version: u32le, first: u64le, last: u64le },
  { size: 32 },
);

/** A capture that was cut short keeps the memory that it has. One made onto a disk ends where no header follows. */
export function limeSegments(file: ReadOnlyFile): Segment[] {
  const bad = (problem: string) => new VmiError("VMI_BAD_IMAGE", `${file.path}: ${problem}`);
  const segments: Segment[] = [];
  for (let at = 0; at + rangeHeader.size < file.size; ) {
    const { magic, version, first, last } = rangeHeader.read(file, at);
    if (magic !== LIME_MAGIC) break;
    if (version !== VERSION) throw bad(`the LiME header at byte ${at} has version ${version}, and only 1 can be read`);
    if (last < first || last >= PHYSICAL_LIMIT) {
      throw bad(`the LiME header at byte ${at} has a range from ${hex(first)} to ${hex(last)}`);
    }
    if (segments.length === MAX_SEGMENTS) throw bad(`it has more than ${MAX_SEGMENTS} ranges`);
    const offset = at + rangeHeader.size;
    const length = Math.min(Number(last - first) + 1, file.size - offset);
    segments.push({ gpa: Number(first), offset, length });
    at = offset + length;
  }
  if (segments.length === 0) throw bad("not a LiME capture, or one that is cut short before its first byte of memory");
  return withoutOverlap(segments);
}
