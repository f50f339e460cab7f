import type { Lane } from "./lane.ts";
import { overlap } from "./task.ts";

/** The IO units of one loop that starts requests, and the ways in which it can wait for them. */
export class LaneQueue {
  readonly #free: Lane[];
  readonly #busy = new Set<Lane>();
  #onEnd: (() => void) | undefined;

  constructor(lanes: readonly Lane[]) {
    this.#free = lanes.toReversed();
  }

  get inFlight(): number {
    return this.#busy.size;
  }

  get isFull(): boolean {
    return this.#free.length === 0;
  }

  /** Takes a lane, which is not in flight until it is given to `run`. */
  take(): Lane {
    return this.#free.pop() as Lane;
  }

  giveBack(lane: Lane): void {
    this.#free.push(lane);
  }

  /** The lane is in flight until `work` ends, which must not reject. */
  run(lane: Lane, work: Promise<void>): void {
    this.#busy.add(lane);
    void work.then(() => {
      this.#busy.delete(lane);
      this.#free.push(lane);
      this.#onEnd?.();
    });
  }

  downTo(inFlight: number): Promise<void> {
    return this.#until(() => this.#busy.size <= inFlight);
  }

  /** Waits for the requests in flight that overlap the one of `lane`. */
  clearOf(lane: Lane): Promise<void> {
    return this.#until(() => ![...this.#busy].some((other) => other.file === lane.file && overlap(other, lane)));
  }

  #until(isMet: () => boolean): Promise<void> {
    return new Promise((resolve) => {
      this.#onEnd = () => {
        if (!isMet()) return;
        this.#onEnd = undefined;
        resolve();
      };
      this.#onEnd();
    });
  }
}
