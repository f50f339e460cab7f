import { performance } from "node:perf_hooks";
import { type Completion, type Disk, forward, RequestRecord } from "@guestio/disk";
import type { RequestBuffers } from "@guestio/guestmem";
import type { Direction } from "../jobs/job.ts";
import type { Blocks } from "./blocks.ts";
import type { Meter } from "./meter.ts";
import type { Slot } from "./slots.ts";

/** One of the requests in flight, used again and again. */
export class Lane {
  direction: Direction = "read";
  index = 0;
  offset = 0;
  length = 0;
  buffers: RequestBuffers;
  #startedAt = performance.now();
  readonly #record = new RequestRecord();
  readonly #disk: Disk;
  readonly #slot: Slot;
  readonly #counters: Meter["counters"];

  constructor(disk: Disk, slot: Slot, meter: Meter) {
    this.#disk = disk;
    this.#slot = slot;
    this.#counters = meter.counters;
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

  start(completion: Completion, direction = this.direction): void {
    const { offset, length, buffers } = this;
    if (direction === "read") forward(this.#disk, this.#record.read(offset, buffers), completion);
    else if (direction === "write") forward(this.#disk, this.#record.write(offset, buffers), completion);
    else forward(this.#disk, { kind: "discard", offset, length }, completion);
  }

  count(direction = this.direction): void {
    const { read, write, trim } = this.#counters;
    const counter = direction === "read" ? read : direction === "write" ? write : trim;
    this.#startedAt = counter.count(this.length, this.#startedAt);
  }
}
