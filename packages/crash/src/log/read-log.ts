import { type Disk, openFile, roundDown } from "@guestio/disk";
import { invalidArgument } from "@guestio/errors";
import { WRITE_LOG } from "@guestio/layers";
import { CrashError } from "../errors.ts";
import type { LogEntry, WriteLog } from "./entry.ts";

const { entry: entryLayout, extension, flags: FLAGS, superblock } = WRITE_LOG;
const KNOWN_FLAGS = BigInt(Object.values(FLAGS).reduce((all: number, flag) => all | flag, 0));
const [MIN_SECTOR_SIZE, MAX_SECTOR_SIZE] = [512, 65536];
const MAX_ENTRIES = 4_000_000;
const MAX_OFFSET = 2n ** 52n;
const READ_AHEAD = 256 * 1024;

/** A log whose data can be read, until `file` is closed. */
export interface OpenLog extends WriteLog {
  readonly file: Disk;
  /** By entry: where its data starts in `file`. */
  readonly positions: readonly number[];
  /** By entry, for the flushes that have any: how many later entries were logged before it completed. */
  readonly overtaken: ReadonlyMap<number, number>;
}

const badLog = (file: Disk, problem: string) => new CrashError("CRASH_BAD_LOG", `${file.name}: ${problem}`);

async function readSuperblock(file: Disk, length: number): Promise<{ sectorSize: number; count: bigint }> {
  const bytes = new Uint8Array(file.sectorSize);
  if (length >= superblock.size) await file.read(0, bytes);
  const { magic, version, entryCount, sectorSize } = superblock.decode(bytes);
  if (magic !== WRITE_LOG.magic) throw badLog(file, "it is not a log of record, dm-log-writes or blklogwrites");
  if (version !== WRITE_LOG.version) throw badLog(file, `the log has version ${version}, and only 1 can be read`);
  if (sectorSize < MIN_SECTOR_SIZE || sectorSize > MAX_SECTOR_SIZE || !Number.isInteger(Math.log2(sectorSize))) {
    throw badLog(file, `its sector size is ${sectorSize}, not a power of two from 512 to ${MAX_SECTOR_SIZE}`);
  }
  if (sectorSize < file.sectorSize)
    throw badLog(file, "its sectors are smaller than those of the device that holds it");
  return { sectorSize, count: entryCount };
}

function decodeEntry(file: Disk, number: number, sector: Uint8Array): { entry: LogEntry; overtakenBy: number } {
  const header = entryLayout.decode(sector);
  const refusal = (problem: string) => badLog(file, `entry ${number} ${problem}`);
  if ((header.flags & ~KNOWN_FLAGS) !== 0n) throw refusal(`has the unknown flags 0x${header.flags.toString(16)}`);
  if ((header.sector + header.sectorCount) * BigInt(sector.length) > MAX_OFFSET && header.sectorCount > 0n) {
    throw refusal(`ends at sector ${header.sector + header.sectorCount}, beyond 4 PiB`);
  }
  const has = (flag: number) => (Number(header.flags) & flag) !== 0;
  const rest = sector.subarray(entryLayout.size);
  if (has(FLAGS.mark)) {
    if (header.textLength > rest.length || header.sectorCount > 0n) throw refusal("is a mark longer than its sector");
    const text = new TextDecoder("utf-8", { ignoreBOM: true }).decode(rest.subarray(0, Number(header.textLength)));
    return { entry: { number, kind: "mark", offset: 0, length: 0, fua: false, flush: false, text }, overtakenBy: 0 };
  }
  const ours = extension.decode(rest);
  const { isZeroes = 0, overtakenBy = 0 } = ours.magic === WRITE_LOG.extensionMagic ? ours : {};
  const length = Number(header.sectorCount) * sector.length;
  const offset = length === 0 ? 0 : Number(header.sector) * sector.length;
  const flush = has(FLAGS.flush);
  const changeKind = has(FLAGS.discard) ? "discard" : isZeroes ? "zeroes" : "write";
  const kind = length > 0 ? changeKind : flush ? "flush" : "empty";
  return { entry: { number, kind, offset, length, fua: has(FLAGS.fua), flush }, overtakenBy };
}

async function readEntries(file: Disk, length: number): Promise<OpenLog> {
  const { sectorSize, count } = await readSuperblock(file, length);
  const entries: LogEntry[] = [];
  const positions: number[] = [];
  const overtaken = new Map<number, number>();
  const buffer = new Uint8Array(READ_AHEAD);
  let [bufferStart, bufferEnd] = [0, 0];
  for (let position = sectorSize; entries.length < count && position + sectorSize <= length; ) {
    if (entries.length === MAX_ENTRIES) throw badLog(file, `it has more than ${MAX_ENTRIES} entries`);
    if (position >= bufferEnd) {
      [bufferStart, bufferEnd] = [position, Math.min(position + READ_AHEAD, roundDown(length, sectorSize))];
      await file.read(position, buffer.subarray(0, bufferEnd - bufferStart));
    }
    const at = position - bufferStart;
    const { entry, overtakenBy } = decodeEntry(file, entries.length, buffer.subarray(at, at + sectorSize));
    const data = position + sectorSize;
    position = data + (entry.kind === "discard" ? 0 : entry.length);
    if (position > length) break;
    if (overtakenBy > 0) overtaken.set(entry.number, overtakenBy);
    entries.push(entry);
    positions.push(data);
  }
  return { file, sectorSize, entries, positions, overtaken, missing: Number(count) - entries.length };
}

/** Opens a log. Unless `shared` is set, the file is locked against writers. */
export async function openLog(path: string, shared = false): Promise<OpenLog> {
  if (typeof path !== "string") throw invalidArgument(`a log is given by its path, not as ${String(path)}`);
  const file = await openFile(path, { readOnly: true, shared });
  try {
    return await readEntries(file, file.fileLength());
  } catch (error) {
    await file.close();
    throw error;
  }
}

/** Lists a log of the `record` layer, dm-log-writes or blklogwrites, as far as it is whole. */
export async function readWriteLog(path: string): Promise<WriteLog> {
  const { file, sectorSize, entries, missing } = await openLog(path, true);
  await file.close();
  return { sectorSize, entries, missing };
}
