import { randomUUID } from "node:crypto";
import { DiskError } from "@guestio/disk";
import { bytes, crc32c, struct, u16le, u32le, u64le, utf8, type ValueOf } from "@guestio/layout";
import { type ImageFile, viewOf } from "../image-file.ts";

/*
 *     | identifier | header | header | region table | its copy | log | metadata | BAT | block | block | ... |
 *     0            64K      128K     192K           256K       1M    (in any order, each at a multiple of 1 MiB)
 *
 * The block allocation table (BAT) gives the place of each block. Section numbers are those of [MS-VHDX].
 */

export const MiB = 2 ** 20;
export const FILE_SIGNATURE = "vhdxfile";
export const HEADER_OFFSETS = [64 * 1024, 128 * 1024] as const;
export const NO_GUID = new Uint8Array(16);
const CHECKSUM_OFFSET = 4;

export const headerLayout = struct(
  "VHDX header",
  {
    signature: utf8(4),
    checksum: u32le,
    sequence: u64le,
    fileWriteGuid: bytes(16),
    dataWriteGuid: bytes(16),
    logGuid: bytes(16),
    logVersion: u16le,
    version: u16le,
    logLength: u32le,
    logOffset: u64le,
  },
  { size: 4096 },
);

type HeaderFields = ValueOf<typeof headerLayout>;

/** A part of the file. */
export interface Region {
  readonly offset: number;
  readonly length: number;
}

/** The first three groups of a GUID are stored with their least significant byte first. */
export function guid(text: string): Buffer {
  const groups = text.split("-").map((group) => Buffer.from(group, "hex"));
  return Buffer.concat(groups.map((group, index) => (index < 3 ? group.reverse() : group)));
}

export const newGuid = (): Buffer => guid(randomUUID());
export const isSameGuid = (one: Uint8Array, other: Uint8Array): boolean => Buffer.compare(one, other) === 0;

/** Headers, region tables and log entries all have their CRC-32C after a signature of four bytes. */
export function withChecksum(structure: Uint8Array): Uint8Array {
  const view = viewOf(structure);
  view.setUint32(CHECKSUM_OFFSET, 0);
  view.setUint32(CHECKSUM_OFFSET, ~crc32c(view, 0, structure.length), true);
  return structure;
}

export function isIntact(structure: Uint8Array, signature: string): boolean {
  if (String.fromCharCode(...structure.subarray(0, CHECKSUM_OFFSET)) !== signature) return false;
  return Buffer.compare(structure, withChecksum(new Uint8Array(structure))) === 0;
}

/** The current one of an image's two headers. A change goes to the other, so that a crash leaves one intact. */
export class Header {
  readonly #file: ImageFile;
  #fields: HeaderFields;
  #slot: 0 | 1;

  private constructor(file: ImageFile, fields: HeaderFields, slot: 0 | 1) {
    this.#file = file;
    this.#fields = fields;
    this.#slot = slot;
  }

  static async read(file: ImageFile): Promise<Header> {
    if (Buffer.from(await file.readBytes(0, FILE_SIGNATURE.length)).toString("latin1") !== FILE_SIGNATURE) {
      throw new DiskError("DISK_OPEN_FAILED", `${file.disk.name}: not a VHDX image`);
    }
    let current: Header | undefined;
    for (const slot of [0, 1] as const) {
      const stored = await file.readBytes(HEADER_OFFSETS[slot], headerLayout.size);
      if (!isIntact(stored, "head")) continue;
      const fields = headerLayout.decode(stored);
      if (!current || fields.sequence > current.#fields.sequence) current = new Header(file, fields, slot);
    }
    if (!current) throw file.corrupt("neither VHDX header is intact");
    const { version, logVersion } = current.#fields;
    if (version !== 1) throw file.unsupported(`VHDX version ${version} is not supported`);
    if (logVersion !== 0) throw file.unsupported(`version ${logVersion} of the VHDX log is not supported`);
    return current;
  }

  get log(): Region {
    return { offset: Number(this.#fields.logOffset), length: this.#fields.logLength };
  }

  /** Only log entries with this GUID count. There is none while the log is empty. */
  get logGuid(): Uint8Array | undefined {
    return isSameGuid(this.#fields.logGuid, NO_GUID) ? undefined : this.#fields.logGuid;
  }

  /** The change is durable when this returns (2.2.2.1). */
  async update(changes: Partial<Pick<HeaderFields, "fileWriteGuid" | "dataWriteGuid" | "logGuid">>): Promise<void> {
    const fields = { ...this.#fields, ...changes, sequence: this.#fields.sequence + 1n };
    if (fields.sequence >= 2n ** 64n) throw this.#file.corrupt("the header's sequence number cannot grow");
    const slot = this.#slot === 0 ? 1 : 0;
    await durably(this.#file, () =>
      this.#file.writeBytes(HEADER_OFFSETS[slot], withChecksum(headerLayout.encode(fields))),
    );
    this.#fields = fields;
    this.#slot = slot;
  }
}

/** It fails if any flush of the file has failed meanwhile, as that one may have lost what `write` wrote. */
export async function durably(file: ImageFile, write: () => Promise<void>): Promise<void> {
  await write();
  await file.flush();
}

/** Refuses a region that is not whole MiB within the file and after the headers (2.1). */
export function checkRegion(file: ImageFile, what: string, { offset, length }: Region): void {
  if (offset >= MiB && offset % MiB === 0 && length % MiB === 0 && offset + length <= file.length) return;
  throw file.corrupt(`the ${what}, ${length} bytes at ${offset}, is misaligned or outside the file`);
}
