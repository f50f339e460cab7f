import { performance } from "node:perf_hooks";
import { type Completion, type Disk, forward } from "@guestio/disk";
import type { RequestBuffers } from "@guestio/guestmem";
import type { Direction } from "../jobs/job.ts";
import type { Blocks } from "./blocks.ts";
import type { Meter } from "./meter.ts";
import type { Slot } from "./slots.ts";

/**
 * One of the requests in flight, used again and again. Its numbers live in fields, which change in place:
 * as locals of the loop, each would be allocated to survive an `await`.
 */
export class Lane {
  direction: Direction = "read";
  index = 0;
  offset = 0;
  length = 0;
  buffers: RequestBuffers;
  #startedAt = performance.now();
  readonly #disk: Disk;
  readonly #slot: Slot;
  readonly #tallies: Meter["tallies"];

  constructor(disk: Disk, slot: Slot, meter: Meter) {
    this.#disk = disk;
    this.#slot = slot;
    this.#tallies = meter.tallies;
    this.buffers = slot.share;
  }

  aim(direction: Direction, blocks: Blocks, index: number): void {
    this.direction = direction;
    this.index = index;
    this.offset = blocks.offsetOf(index);
    this.length = blocks.lengthOf(index);
    if (direction !== "trim") this.buffers = this.#slot.take(this.length);
  }

  /** A request is timed from the end of the one before, which saves a reading. This leaves out what came between. */
  restartClock(): void {
    this.#startedAt = performance.now();
  }

  send(direction = this.direction): Promise<void> {
    if (direction === "read") return this.#disk.read(this.offset, this.buffers);
    if (direction === "write") return this.#disk.write(this.offset, this.buffers);
    return this.#disk.discard(this.offset, this.length);
  }

  /** As `send`, without a promise. */
  start(completion: Completion): void {
    const { direction, offset, length, buffers } = this;
    if (direction === "read") forward(this.#disk, { kind: "read", offset, buffers }, completion);
    else if (direction === "write") forward(this.#disk, { kind: "write", offset, buffers, fua: false }, completion);
    else forward(this.#disk, { kind: "discard", offset, length }, completion);
  }

  count(direction = this.direction): void {
    const { read, write, trim } = this.#tallies;
    const tally = direction === "read" ? read : direction === "write" ? write : trim;
    this.#startedAt = tally.count(this.length, this.#startedAt);
  }
}
