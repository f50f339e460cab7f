import { RangeMap, roundUp } from "@guestio/disk";
import { ImageFile } from "../image-file.ts";
import { type Run, readOnlyImage } from "../mapped-reader.ts";
import { SECTOR_SIZE } from "../units.ts";
import { checkRegion, durably, type Header, NO_GUID, newGuid } from "./header.ts";
import { decodeEntry, type LogEntry, PAGE_SIZE, type Update } from "./log-entry.ts";
import { MAX_SIZE, REGION_TABLE_OFFSETS } from "./metadata.ts";

/** Hyper-V and QEMU make logs of 1 MiB. */
const MAX_LOG_LENGTH = 16 * 2 ** 20;
const MAX_UPDATES = 2 ** 16;
const MAX_FILE_LENGTH = 2 * MAX_SIZE;

/** What a log holds that may not have reached its place in the file. */
export interface Replay {
  readonly updates: RangeMap<Update>;
  readonly fileLength: number;
}

/** Gives undefined if the log is empty. */
export async function readLog(file: ImageFile, { log, logGuid }: Header): Promise<Replay | undefined> {
  if (log.length > 0) checkRegion(file, "log", log);
  if (!logGuid) return undefined;
  if (log.length > MAX_LOG_LENGTH) throw file.corrupt(`the log has ${log.length} bytes, above ${MAX_LOG_LENGTH}`);
  const sequence = activeSequenceOf(await file.readBytes(log.offset, log.length), logGuid);
  const updates = new RangeMap<Update>();
  const head = sequence.at(-1);
  // QEMU names a log in the header before it writes the first entry.
  if (!head) return { updates, fileLength: file.length };
  if (head.flushedFileLength > file.length) {
    throw file.corrupt(`the log says that the file had ${head.flushedFileLength} bytes (was it cut short?)`);
  }
  if (head.neededFileLength > MAX_FILE_LENGTH) {
    throw file.corrupt(`the log asks for a file of ${head.neededFileLength} bytes, above ${MAX_FILE_LENGTH}`);
  }
  const fileLength = Math.max(file.length, Number(head.neededFileLength));
  const all = sequence.flatMap((entry) => entry.updates);
  if (all.length > MAX_UPDATES) throw file.corrupt(`the log has ${all.length} updates, above ${MAX_UPDATES}`);
  for (const update of all) {
    const { offset, length } = update;
    const end = offset + length;
    const isOnLog = offset < log.offset + log.length && log.offset < end;
    const isAligned = offset % PAGE_SIZE === 0 && length % PAGE_SIZE === 0;
    if (!isAligned || isOnLog || offset < REGION_TABLE_OFFSETS[0] || end > fileLength) {
      throw file.corrupt(`the log would change ${length} bytes at ${offset}, which it may not`);
    }
    if (length > 0) updates.set(offset, end, update);
  }
  return { updates, fileLength };
}

/** The latest entry from whose tail an unbroken run of entries leads to it, with that run (2.3.3). */
function activeSequenceOf(log: Uint8Array, logGuid: Uint8Array): LogEntry[] {
  const entries = new Map<number, LogEntry>();
  for (let start = 0; start < log.length; start += PAGE_SIZE) {
    const entry = decodeEntry(log, start, logGuid);
    if (entry) entries.set(start, entry);
  }
  for (const head of [...entries.values()].sort((one, other) => Number(other.sequence - one.sequence))) {
    const run: LogEntry[] = [];
    for (let at = head.tail, entry = entries.get(at); entry; entry = entries.get(at)) {
      const previous = run.at(-1);
      if (previous && entry.sequence !== previous.sequence + 1n) break;
      run.push(entry);
      if (entry === head) return run;
      at = (at + entry.length) % log.length;
    }
  }
  return [];
}

/** The file as it would be after the replay, which leaves it as it is. */
export function replayInMemory({ disk }: ImageFile, { updates, fileLength }: Replay): ImageFile {
  function locate(offset: number, length: number): Run {
    const span = updates.first(offset, offset + length);
    if (span?.start === offset) {
      const bytes = span.value.bytes?.subarray(offset - span.value.offset, span.end - span.value.offset);
      if (!bytes) return { kind: "zero", length: span.end - offset };
      return { kind: "decoded", length: bytes.length, bytes: async () => bytes };
    }
    const end = span?.start ?? offset + length;
    if (offset >= disk.size) return { kind: "zero", length: end - offset };
    return { kind: "delegated", disk, offset, length: Math.min(end, disk.size) - offset };
  }
  return ImageFile.on(readOnlyImage(disk, { size: roundUp(fileLength, SECTOR_SIZE), locate, keepOpen: true }));
}

/** Brings the file up to date, and empties the log. After a crash in here, the next replay does the same again. */
export async function replayInFile(file: ImageFile, header: Header, { updates, fileLength }: Replay): Promise<void> {
  await header.update({ fileWriteGuid: newGuid() });
  await durably(file, async () => {
    await file.growTo(fileLength);
    for (const { start, end, value } of updates.within()) {
      if (value.bytes) await file.writeBytes(start, value.bytes);
      else await file.clear([{ offset: start, length: end - start }]);
    }
  });
  await header.update({ logGuid: NO_GUID });
}
