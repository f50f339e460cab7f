// Logical block provisioning, SBC-3 section 4.7: the commands that give space back, fill it and ask about it.
import {
  type Completion,
  type DiscardRequest,
  type Extent,
  follow,
  forward,
  forwardAll,
  promiseOf,
  sharedFlushOf,
} from "@guestio/disk";
import { field, struct, u8, u32be, u64be } from "@guestio/layout";
import { countFieldOf, countOf, lbaOf, type Medium, transferOffset } from "../blocks.ts";
import { counted, zeroes } from "../bytes.ts";
import { invalidField, invalidParameter, Senses } from "../sense.ts";
import type { Task } from "../task.ts";
import type { BlockDevice } from "./block-device.ts";
import { isThin, UNMAP_LIMITS } from "./pages.ts";
import { checkWritable } from "./transfers.ts";

const HEADER_LENGTH = 8;
const MAY_UNMAP = 0x08;
const NO_DATA_OUT = 0x01;

const unmapRange = struct("UNMAP block descriptor", { lba: u64be, blocks: u32be }, { size: 16 });

/** Ends the task with a change that has no FUA of its own. */
function change({ medium, cache }: BlockDevice, task: Task, start: (completion: Completion) => void): void {
  const run = () => promiseOf(start);
  if (cache.admit(task)) follow(sharedFlushOf(medium.disk).durably(run), task);
  else start(task);
}

/** Section 5.28.2. */
function discardsIn(medium: Medium, list: Buffer): DiscardRequest[] {
  if (list.length < HEADER_LENGTH) throw Senses.parameterListLengthError;
  const length = list.readUInt16BE(2);
  if (length > list.length - HEADER_LENGTH) throw Senses.parameterListLengthError;
  // An incomplete last descriptor is ignored.
  const count = Math.floor(length / unmapRange.size);
  if (count > UNMAP_LIMITS.ranges) throw invalidParameter(2);
  let total = 0;
  return Array.from({ length: count }, (_, index) => {
    const at = HEADER_LENGTH + index * unmapRange.size;
    const { lba, blocks } = unmapRange.decode(list, at);
    const offset = medium.offsetOf(Number(lba), blocks);
    total += blocks;
    if (total > UNMAP_LIMITS.blocks) throw invalidParameter(at + unmapRange.offsetOf("blocks"));
    return { kind: "discard", offset, length: blocks * medium.blockSize };
  });
}

/** Section 5.28. Every range is checked before any is acted on. */
export function unmap(unit: BlockDevice, task: Task): void {
  checkWritable(unit);
  const listLength = task.field(7, 2);
  if (listLength === 0) {
    task.resolve();
    return;
  }
  const discards = discardsIn(unit.medium, task.receive(listLength)).filter(({ length }) => length > 0);
  change(unit, task, (completion) => forwardAll(unit.medium.disk, discards, completion));
}

/** Sections 5.43 and 5.44. Only zeroes are ever unmapped, so the blocks always read as what was sent. */
export function writeSame(unit: BlockDevice, task: Task): void {
  const { medium, cache } = unit;
  const { disk, blockSize } = medium;
  const mayUnmap = (task.flags & MAY_UNMAP) !== 0;
  if (mayUnmap && !isThin(medium)) throw invalidField(1);
  checkWritable(unit);
  const count = countOf(task);
  const [offset, length] = [transferOffset(medium, task, count), count * blockSize];
  // Section 6.6.3: with WSNZ, a count of zero does not stand for the rest of the disk.
  if (count === 0) throw invalidField(countFieldOf(task));
  const hasBlock = !(task.flags & NO_DATA_OUT);
  // An initiator that sends anything but one block has misunderstood the command.
  if (task.dataOutLength !== (hasBlock ? blockSize : 0)) throw Senses.invalidFieldInCommandUnit;
  const block = hasBlock ? task.receive(blockSize) : zeroes(0);
  if (block.every((byte) => byte === 0)) {
    forward(disk, { kind: "writeZeroes", offset, length, fua: cache.admit(task), keepAllocated: !mayUnmap }, task);
    return;
  }
  const fill = () =>
    unit.withBuffer(length, async ({ buffers, bytes }) => {
      for (let at = 0; at < buffers.length; at += blockSize) bytes.set(block, at);
      for (let done = 0; done < length; done += buffers.length) {
        await disk.write(offset + done, buffers.subrange(0, Math.min(buffers.length, length - done)));
      }
    });
  change(unit, task, (completion) => follow(fill(), completion));
}

/** One answer describes at most this much, and the initiator asks again from where it ends. */
const STATUS_LIMITS = { bytes: 2 ** 36, ranges: 1024 } as const;
const Status = { mapped: 0, deallocated: 1 } as const;

const lbaStatus = struct(
  "LBA status descriptor",
  { lba: u64be, blocks: u32be, status: field(u8, { offset: 12 }) },
  { size: 16 },
);

/** A block is deallocated if all of it is a hole that reads as zeroes. */
function statusRuns(extents: readonly Extent[], start: number, blockSize: number) {
  const runs: { start: number; end: number; status: number }[] = [];
  function extendTo(end: number, status: number): void {
    const last = runs.at(-1);
    const from = last?.end ?? start;
    if (end <= from) return;
    if (last?.status === status) last.end = end;
    else runs.push({ start: from, end, status });
  }
  for (const { offset, length, allocated, zero } of extents) {
    const end = (offset + length) / blockSize;
    if (zero && !allocated) extendTo(Math.floor(end), Status.deallocated);
    extendTo(Math.ceil(end), Status.mapped);
  }
  return runs;
}

/** Section 5.4. */
export async function getLbaStatus({ medium }: BlockDevice, task: Task): Promise<void> {
  const { disk, blockSize, blocks } = medium;
  const [lba, allocationLength] = [lbaOf(task), task.field(10, 4)];
  const offset = medium.offsetOf(lba, 1);
  const length = Math.min((blocks - lba) * blockSize, STATUS_LIMITS.bytes);
  const room = Math.floor((allocationLength - HEADER_LENGTH) / lbaStatus.size);
  const limit = Math.min(Math.max(room, 1), STATUS_LIMITS.ranges);
  // Section 4.7.2: every block of a fully provisioned unit is mapped.
  const extents = isThin(medium)
    ? await disk.extents(offset, length, { limit })
    : [{ offset, length, allocated: true, zero: false }];
  const descriptors = statusRuns(extents, lba, blockSize)
    .slice(0, limit)
    .map(({ start, end, status }) => lbaStatus.encode({ lba: BigInt(start), blocks: end - start, status }));
  task.send(counted(4, zeroes(4), ...descriptors), allocationLength);
}
