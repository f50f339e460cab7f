import type { Job } from "../jobs/job.ts";

/** A task's share of the counters of the jobs with the same `flow_id`. */
export interface FlowCounter {
  /** For each task, its requests divided by its weight, in memory that all threads share. */
  readonly positions: Float64Array;
  readonly index: number;
}

/** The position of a task that is not running, which holds nobody back. */
const ABSENT = Number.POSITIVE_INFINITY;

export function flowCountersOf(jobs: readonly Job[]): (FlowCounter | undefined)[] {
  const flows = new Map<number, Float64Array>();
  return jobs.map(({ flowWeight, flowId }, index) => {
    if (flowWeight === 0) return undefined;
    const positions = flows.get(flowId) ?? new Float64Array(new SharedArrayBuffer(8 * jobs.length)).fill(ABSENT);
    flows.set(flowId, positions);
    return { positions, index };
  });
}

/** Keeps a task's requests in proportion to those of the others. Each writes only its own position, so no lock is needed. */
export class Flow {
  readonly #positions: Float64Array;
  readonly #index: number;
  readonly #step: number;
  readonly #maxLead: number;

  constructor({ positions, index }: FlowCounter, { flowWeight, depth }: Job) {
    this.#positions = positions;
    this.#index = index;
    this.#step = 1 / flowWeight;
    // A task may get ahead by a queue's worth, or it could never fill its queue.
    this.#maxLead = Math.max(1, depth / flowWeight);
  }

  /** Starts at the position of the slowest running task. */
  join(): void {
    const last = this.#last();
    this.#positions[this.#index] = last === ABSENT ? 0 : last;
  }

  leave(): void {
    this.#positions[this.#index] = ABSENT;
  }

  /** Counts a request, unless the task has to wait for the others. */
  tryTake(): boolean {
    const position = this.#positions[this.#index] as number;
    if (position >= this.#last() + this.#maxLead) return false;
    this.#positions[this.#index] = position + this.#step;
    return true;
  }

  #last(): number {
    return this.#positions.reduce((least, position) => Math.min(least, position));
  }
}
