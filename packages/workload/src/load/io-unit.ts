import { performance } from "node:perf_hooks";
import { type Completion, forward, promiseOf, RequestRecord, yieldIfDue } from "@guestio/disk";
import type { RequestBuffers } from "@guestio/guestmem";
import type { Direction } from "../jobs/job.ts";
import type { Blocks } from "./blocks.ts";
import type { LoadFile } from "./load-file.ts";
import type { Meter } from "./meter.ts";
import type { Slot } from "./slots.ts";

/** After this many requests that ended at once, the other units and jobs on this thread get their turn. */
const MAX_IN_A_ROW = 64;

export interface RequestSource {
  /** Fills in the unit's next request, if there is one. */
  prepare(unit: IoUnit): boolean;
}

/** One of the requests in flight, reused for the next, as fio's `io_u` is. */
export class IoUnit implements Completion {
  file: LoadFile;
  direction: Direction = "read";
  index = 0;
  offset = 0;
  length = 0;
  buffers: RequestBuffers;
  /** The requests of `drain` that did not end at once. */
  queued = 0;
  #startedAt = performance.now();
  #state: "starting" | "in flight" | "done" = "done";
  #source: RequestSource | undefined;
  #whenDrained: Completion | undefined;
  readonly #record = new RequestRecord();
  readonly #fua: boolean;
  readonly #slot: Slot;
  readonly #counters: Meter["counters"];

  constructor(file: LoadFile, slot: Slot, meter: Meter, fua: boolean) {
    this.file = file;
    this.#fua = fua;
    this.#slot = slot;
    this.#counters = meter.counters;
    this.buffers = slot.share;
  }

  prepare(direction: Direction, blocks: Pick<Blocks, "offsetOf" | "lengthOf">, index: number): void {
    this.direction = direction;
    this.index = index;
    this.offset = blocks.offsetOf(index);
    this.length = blocks.lengthOf(index);
    if (direction !== "trim") this.buffers = this.#slot.take(this.length);
    if (direction === "write") this.#slot.scramble(this.length);
  }

  /** A request is timed from the end of the one before, which saves a reading. This leaves out what came between. */
  restartClock(): number {
    this.#startedAt = performance.now();
    return this.#startedAt;
  }

  start(completion: Completion, direction = this.direction): void {
    const { offset, length, buffers } = this;
    const { disk } = this.file;
    if (direction === "trim") {
      forward(disk, { kind: "discard", offset, length }, completion);
    } else {
      const record = this.#record;
      forward(
        disk,
        direction === "read" ? record.read(offset, buffers) : record.write(offset, buffers, this.#fua),
        completion,
      );
    }
  }

  count(direction = this.direction): void {
    const counters = this.#counters;
    const counter = direction === "read" ? counters.read : direction === "write" ? counters.write : counters.trim;
    this.#startedAt = counter.count(this.length, this.#startedAt);
  }

  /** The hot loop: the end of each request starts the next, until `source` has no more or one fails. */
  drain(source: RequestSource): Promise<void> {
    this.#source = source;
    this.restartClock();
    return promiseOf((whenDrained) => {
      this.#whenDrained = whenDrained;
      this.#submitNext();
    });
  }

  resolve(): void {
    this.count();
    if (this.#state === "starting") this.#state = "done";
    else this.#submitNext();
  }

  reject(error: unknown): void {
    this.#whenDrained?.reject(error);
  }

  #submitNext(): void {
    for (let inARow = 1; this.#source?.prepare(this); inARow++) {
      this.#state = "starting";
      this.start(this);
      if (this.#state === "starting") {
        this.#state = "in flight";
        this.queued++;
        return;
      }
      const nextTurn = yieldIfDue();
      if (nextTurn !== undefined || inARow === MAX_IN_A_ROW) {
        this.#submitNextAfter(nextTurn);
        return;
      }
    }
    this.#whenDrained?.resolve();
  }

  #submitNextAfter(nextTurn: Promise<void> | undefined): void {
    void Promise.resolve(nextTurn).then(() => {
      this.restartClock();
      this.#submitNext();
    });
  }
}
