// What disks and discs share: commands that name a range of logical blocks.
import { type Disk, forward } from "@guestio/disk";
import { struct, u32be } from "@guestio/layout";
import { invalidField, Senses } from "./sense.ts";
import type { Task } from "./task.ts";

/** A disk in logical blocks. A partial last one is left out. */
export class Medium {
  readonly disk: Disk;
  readonly blockSize: number;

  constructor(disk: Disk, blockSize: number) {
    this.disk = disk;
    this.blockSize = blockSize;
  }

  get blocks(): number {
    return Math.floor(this.disk.size / this.blockSize);
  }

  /** SBC-3, section 4.5: no command reaches beyond the capacity, not even one of no blocks. */
  offsetOf(lba: number, count: number): number {
    const offset = lba * this.blockSize;
    if (offset > this.disk.size - count * this.blockSize) throw Senses.lbaOutOfRange;
    return offset;
  }
}

/** The most that one command reads, writes or verifies. It bounds the time for which a reset may have to wait. */
export const MAX_TRANSFER = 256 * 2 ** 20;
export const MAX_U32 = 0xffff_ffff;

/** SPC-4, section 4.2.5.1: the top three bits of an operation code give the length, and so the layout, of its CDB. */
const Group = { six: 0, sixteen: 4, twelve: 5 } as const;
const groupOf = (task: Task) => task.code >> 5;
export const hasSixBytes = (task: Task) => groupOf(task) === Group.six;

export function lbaOf(task: Task): number {
  const group = groupOf(task);
  if (group === Group.six) return task.field(1, 3) & 0x1f_ffff;
  const first = task.word(2);
  // A sum that is large enough to be rounded is still beyond any disk afterwards.
  return group === Group.sixteen ? first * 2 ** 32 + task.word(6) : first;
}

export function countOf(task: Task): number {
  const group = groupOf(task);
  // READ (6) and WRITE (6) have no way to ask for no blocks.
  if (group === Group.six) return task.byte(4) || 256;
  return group < Group.sixteen ? (task.byte(7) << 8) | task.byte(8) : task.word(countFieldOf(task));
}

export function countFieldOf(task: Task): number {
  const group = groupOf(task);
  return group === Group.sixteen ? 10 : group === Group.twelve ? 6 : 7;
}

/** The byte at which a command of `count` blocks starts. SBC-3, section 6.6.3, refuses one above the stated limit. */
export function transferOffset(medium: Medium, task: Task, count: number): number {
  const offset = medium.offsetOf(lbaOf(task), count);
  if (count * medium.blockSize > MAX_TRANSFER) throw invalidField(countFieldOf(task));
  return offset;
}

/** Ends the task. The guest's buffers go to the disk as they are. */
export function readBlocks(medium: Medium, task: Task, offset: number, count: number): void {
  if (count === 0) task.resolve();
  else forward(medium.disk, task.record.read(offset, task.takeDataIn(count * medium.blockSize)), task);
}

const shortCapacity = struct("READ CAPACITY (10) data", { lastLba: u32be, blockSize: u32be });

/** SBC-3, section 5.15: all ones send the initiator to READ CAPACITY (16). */
export function sendShortCapacity({ blocks, blockSize }: Medium, task: Task): void {
  task.send(shortCapacity.encode({ lastLba: Math.min(blocks - 1, MAX_U32), blockSize }), shortCapacity.size);
}
