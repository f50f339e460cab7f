import { roundUp } from "@guestio/disk";
import { bytes, field, struct, u32le, u64le, utf8, type ValueOf } from "@guestio/layout";
import { isIntact, isSameGuid, withChecksum } from "./header.ts";

/*
 * The log is a ring of entries, in pages of 4 KiB (2.3.1):
 *
 *     | header, descriptor, descriptor, ... | data page | data page | ... |
 *
 * A descriptor zeroes a range of the file or replaces one page. A data page starts and ends with the entry's sequence
 * number, and the bytes that this displaces are in the descriptor.
 */

export const PAGE_SIZE = 4096;

const entryLayout = struct("VHDX log entry", {
  signature: utf8(4),
  checksum: u32le,
  length: u32le,
  tail: u32le,
  sequence: u64le,
  descriptorCount: u32le,
  logGuid: field(bytes(16), { offset: 32 }),
  flushedFileLength: u64le,
  neededFileLength: u64le,
});

const descriptorLayout = struct("VHDX log descriptor", {
  signature: utf8(4),
  lastBytes: bytes(4),
  firstBytes: bytes(8),
  offset: u64le,
  sequence: u64le,
});

const dataLayout = struct("VHDX log data", {
  signature: utf8(4),
  sequenceHigh: u32le,
  middleBytes: bytes(4084),
  sequenceLow: u32le,
});

type EntryFields = ValueOf<typeof entryLayout>;

/** New content for a range of the file. Without `bytes`, that is zeroes. */
export interface Update {
  readonly offset: number;
  readonly length: number;
  readonly bytes: Uint8Array | undefined;
}

export interface LogEntry extends EntryFields {
  readonly updates: readonly Update[];
}

const descriptorOffsetOf = (index: number) => entryLayout.size + index * descriptorLayout.size;
const halvesOf = (sequence: bigint) => ({
  sequenceHigh: Number(sequence >> 32n),
  sequenceLow: Number(sequence & 0xffff_ffffn),
});

/** The entry that starts at `start` in the ring, if it is whole and has that GUID. */
export function decodeEntry(log: Uint8Array, start: number, logGuid: Uint8Array): LogEntry | undefined {
  const fields = entryLayout.decode(log, start);
  const { length, descriptorCount, sequence } = fields;
  if (fields.signature !== "loge" || !isSameGuid(fields.logGuid, logGuid) || sequence === 0n) return undefined;
  if (length > log.length || length % PAGE_SIZE !== 0 || descriptorOffsetOf(descriptorCount) > length) return undefined;
  const pages: Uint8Array[] = [];
  for (let done = 0; done < length; done += PAGE_SIZE) {
    const at = (start + done) % log.length;
    // No entry starts within another. Stopping here keeps a search of the whole log linear.
    if (done > 0 && entryLayout.view(log, at).signature === "loge") return undefined;
    pages.push(log.subarray(at, at + PAGE_SIZE));
  }
  const entry = Buffer.concat(pages);
  const updates = isIntact(entry, "loge") ? decodeUpdates(entry, fields) : undefined;
  return updates && { ...fields, updates };
}

function decodeUpdates(entry: Uint8Array, { descriptorCount, sequence }: EntryFields): Update[] | undefined {
  const { sequenceHigh, sequenceLow } = halvesOf(sequence);
  const updates: Update[] = [];
  let dataOffset = roundUp(descriptorOffsetOf(descriptorCount), PAGE_SIZE);
  for (let index = 0; index < descriptorCount; index++) {
    const descriptor = descriptorLayout.decode(entry, descriptorOffsetOf(index));
    const offset = Number(descriptor.offset);
    if (descriptor.sequence !== sequence) return undefined;
    if (descriptor.signature === "zero") {
      updates.push({ offset, length: Number(u64le.decode(descriptor.firstBytes)), bytes: undefined });
      continue;
    }
    if (descriptor.signature !== "desc" || dataOffset >= entry.length) return undefined;
    const data = dataLayout.decode(entry, dataOffset);
    if (data.signature !== "data" || data.sequenceHigh !== sequenceHigh || data.sequenceLow !== sequenceLow) {
      return undefined;
    }
    const page = Buffer.concat([descriptor.firstBytes, data.middleBytes, descriptor.lastBytes]);
    updates.push({ offset, length: PAGE_SIZE, bytes: page });
    dataOffset += PAGE_SIZE;
  }
  return updates;
}

/** An entry that replaces pages, which are given by their offsets in the file. */
export function encodeEntry(
  fields: Omit<EntryFields, "signature" | "checksum" | "length" | "descriptorCount">,
  pages: readonly (readonly [offset: number, bytes: Uint8Array])[],
): Uint8Array {
  const { sequence } = fields;
  const dataOffset = roundUp(descriptorOffsetOf(pages.length), PAGE_SIZE);
  const entry = new Uint8Array(dataOffset + pages.length * PAGE_SIZE);
  entryLayout.encode(
    { ...fields, signature: "loge", checksum: 0, length: entry.length, descriptorCount: pages.length },
    entry,
  );
  for (const [index, [offset, page]] of pages.entries()) {
    const ends = { firstBytes: page.subarray(0, 8), lastBytes: page.subarray(-4) };
    const descriptor = { signature: "desc", ...ends, offset: BigInt(offset), sequence };
    descriptorLayout.encode(descriptor, entry, descriptorOffsetOf(index));
    const data = { signature: "data", ...halvesOf(sequence), middleBytes: page.subarray(8, -4) };
    dataLayout.encode(data, entry, dataOffset + index * PAGE_SIZE);
  }
  return withChecksum(entry);
}
