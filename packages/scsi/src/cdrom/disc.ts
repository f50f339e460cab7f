// How a disc is laid out: one finished session with one data track. Sections are those of MMC-6.

import { MAX_U32 } from "../blocks.ts";
import { bigEndian, counted, join, sparse, zeroes } from "../bytes.ts";
import { invalidField, Senses } from "../sense.ts";
import type { Task } from "../task.ts";
import type { Drive } from "./drive.ts";

const WANTS_MSF = 0x02;
const TocFormat = { tracks: 0, sessions: 1, raw: 2 } as const;
const Point = { firstTrack: 0xa0, lastTrack: 0xa1, leadOut: 0xa2 } as const;
const LEAD_OUT_TRACK = 0xaa;
/** ADR 1, which is a position, and the control bits of a data track. */
const DATA_TRACK = 0x14;
const FRAMES_A_SECOND = 75;
/** Block 0 is two seconds into the disc. */
const PREGAP_FRAMES = 2 * FRAMES_A_SECOND;
const LAST_FRAME = 256 * 60 * FRAMES_A_SECOND - 1;

/** Minute, second and frame. An address beyond them is given as the last that there is. */
function msfOf(lba: number): Uint8Array {
  const frames = Math.min(lba + PREGAP_FRAMES, LAST_FRAME);
  const seconds = Math.floor(frames / FRAMES_A_SECOND);
  return Uint8Array.of(Math.floor(seconds / 60), seconds % 60, frames % FRAMES_A_SECOND);
}

const blocksField = (blocks: number) => bigEndian(Math.min(blocks, MAX_U32), 4);

/** READ TOC/PMA/ATIP, section 6.25. The two bytes after the length are the first and last track or session. */
export function tableOfContents({ disc, loaded }: Drive, task: Task): Uint8Array {
  // Linux still gives the format in the top bits of the control byte, as drives before MMC wanted it.
  const format = task.byte(2) & 0x0f || task.byte(9) >> 6;
  const from = task.byte(6);
  const track = (number: number, lba: number) =>
    join(0, DATA_TRACK, number, 0, task.flags & WANTS_MSF ? join(0, msfOf(lba)) : blocksField(lba));
  if (format === TocFormat.sessions) return counted(2, 1, 1, track(1, 0));
  if (format === TocFormat.tracks) {
    if (from > 1 && from !== LEAD_OUT_TRACK) throw invalidField(6);
    return counted(2, 1, 1, from === LEAD_OUT_TRACK ? zeroes(0) : track(1, 0), track(LEAD_OUT_TRACK, disc.blocks));
  }
  if (format !== TocFormat.raw || loaded !== "cd") throw invalidField(2);
  if (from > 1) throw invalidField(6);
  const entry = (point: number, value: Uint8Array) => join(1, DATA_TRACK, 0, point, zeroes(4), value);
  const trackOne = Uint8Array.of(1, 0, 0);
  const bounds = [entry(Point.firstTrack, trackOne), entry(Point.lastTrack, trackOne)];
  return counted(2, 1, 1, ...bounds, entry(Point.leadOut, msfOf(disc.blocks)), entry(1, msfOf(0)));
}

const FINISHED_DISC = 0x0e;
const UNRESTRICTED_USE = 0x20;

/** Section 6.21. A finished CD has all ones where the next session could start and end. */
export function discInformation({ loaded }: Drive): Uint8Array {
  const nextSession = zeroes(8).fill(loaded === "cd" ? 0xff : 0);
  return counted(2, FINISHED_DISC, 1, 1, 1, 1, UNRESTRICTED_USE, zeroes(8), nextSession, zeroes(10));
}

const AddressType = { lba: 0, track: 1, session: 2 } as const;
const DATA_TRACK_MODE = 4;
const MODE_1 = 1;

/** Section 6.26. */
export function trackInformation({ disc }: Drive, task: Task): Uint8Array {
  const [type, address] = [task.flags & 3, task.field(2, 4)];
  if (type > AddressType.session) throw invalidField(1);
  if (type === AddressType.lba) disc.offsetOf(address, 1);
  else if (address !== 1) throw invalidField(2);
  return counted(2, 1, 1, 0, DATA_TRACK_MODE, MODE_1, zeroes(17), blocksField(disc.blocks), zeroes(8));
}

const Structure = { physicalFormat: 0x00, copyright: 0x01 } as const;
const FIRST_DVD_SECTOR = 0x03_0000;
const LAST_DVD_SECTOR = 0xff_ffff;
/** A DVD-ROM of version 1, 120 mm wide and of no stated rate, with one embossed layer. */
const DVD_ROM = sparse(4, { 0: 0x01, 1: 0x0f, 2: 0x01 });

/** Section 6.22. */
export function discStructure({ disc, loaded }: Drive, task: Task): Uint8Array {
  if (loaded !== "dvd") throw Senses.incompatibleFormat;
  if (task.byte(6) !== 0) throw invalidField(6);
  if (task.byte(7) === Structure.copyright) return counted(2, zeroes(2), zeroes(4));
  if (task.byte(7) !== Structure.physicalFormat) throw invalidField(7);
  const last = Math.min(FIRST_DVD_SECTOR + disc.blocks - 1, LAST_DVD_SECTOR);
  return counted(2, zeroes(2), DVD_ROM, bigEndian(FIRST_DVD_SECTOR, 4), bigEndian(last, 4), zeroes(2036));
}
