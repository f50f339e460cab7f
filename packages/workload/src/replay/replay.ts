import { performance } from "node:perf_hooks";
import { type Disk, yieldIfDue } from "@guestio/disk";
import { invalidArgument } from "@guestio/errors";
import type { Job } from "../jobs/job.ts";
import { IoQueue } from "../load/io-queue.ts";
import type { IoUnit } from "../load/io-unit.ts";
import { flush, perform } from "../load/perform.ts";
import type { Phase } from "../load/phase.ts";
import { ReplayReader } from "./replay-reader.ts";
import type { IologSummary } from "./settings.ts";

const CHANGED = "the log has changed during the run";

interface ReplayOwner {
  readonly hasThreadToItself: boolean;
  fail(error: unknown): void;
}

/** Makes the requests of an iolog, in its order, with as many in flight as there are IO units. */
export class Replay {
  /** The bytes of one pass. */
  readonly bytes: number;
  readonly #job: Job;
  readonly #path: string;
  readonly #longest: number;
  readonly #owner: ReplayOwner;
  #queue: IoQueue | undefined;

  private constructor(job: Job, path: string, summary: IologSummary, owner: ReplayOwner) {
    this.bytes = summary.bytes;
    this.#job = job;
    this.#path = path;
    this.#longest = summary.longest;
    this.#owner = owner;
  }

  /** Gives a replay if the job has a log. */
  static for(job: Job, disk: Disk, owner: ReplayOwner): Replay | undefined {
    const { iolog, iologSummary: summary } = job;
    if (iolog === undefined || summary === undefined) return undefined;
    if (summary.end <= disk.size) return new Replay(job, iolog, summary, owner);
    const sizes = `${iolog} needs ${summary.end} bytes, and ${disk.name} has ${disk.size}`;
    throw invalidArgument(`${job.name}: ${sizes}; replay_scale with replay_align shrinks a log's offsets`);
  }

  get inFlight(): number {
    return this.#queue?.inFlight ?? 0;
  }

  /** Goes through the log once, or until the phase is over. */
  async pass(units: readonly IoUnit[], phase: Phase): Promise<void> {
    const queue = new IoQueue(units);
    this.#queue = queue;
    await this.#startRequests(queue, phase).catch((error) => this.#owner.fail(error));
    await queue.drainTo(0);
  }

  async #startRequests(queue: IoQueue, phase: Phase): Promise<void> {
    const { replaysFlatOut, replaySpeed = 1, serializeOverlap } = this.#job;
    using log = new ReplayReader(this.#path, this.#job);
    const place = { offsetOf: () => log.offset, lengthOf: () => log.length };
    const fail = (error: unknown) => this.#owner.fail(error);
    const startedAt = performance.now();
    let bytes = 0;
    while (log.next()) {
      const { kind } = log;
      // A flush covers only the writes that have ended, so whoever made it had waited for them.
      if (kind === "flush") await queue.drainTo(0);
      else if (queue.isFull) await queue.drainTo(queue.inFlight - 1);
      const turn = yieldIfDue();
      if (turn) await turn;
      // Times count from the start, so a replay that has fallen behind catches up.
      const dueAt = replaysFlatOut ? undefined : startedAt + log.microseconds / 1000 / replaySpeed;
      const waitMs = dueAt === undefined ? 0 : dueAt - performance.now();
      if (waitMs > 0) await phase.pause(waitMs, this.#owner.hasThreadToItself && queue.inFlight === 0);
      if (phase.isOver) return;

      const unit = queue.take();
      if (kind === "flush") {
        queue.run(unit, flush(unit.file, phase.meter).catch(fail));
        // Without the recorded times, nothing else would keep a commit behind the flush that it waited for.
        if (replaysFlatOut) await queue.drainTo(0);
        continue;
      }
      if (kind !== "trim" && log.length > this.#longest) throw log.refusal(CHANGED);
      bytes += log.length;
      unit.prepare(kind, place, 0);
      if (serializeOverlap) await queue.waitForOverlaps(unit);
      phase.meter.countDepth(queue.inFlight + 1);
      queue.run(unit, perform(this.#job, unit, kind, phase.meter, dueAt).catch(fail));
    }
    if (bytes !== this.bytes) throw log.refusal(CHANGED);
  }
}
