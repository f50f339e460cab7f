import type { IoUnit } from "./io-unit.ts";
import { overlap } from "./task.ts";

/** The IO units of one loop that starts requests, and the ways in which it can wait for them. */
export class IoQueue {
  readonly #free: IoUnit[];
  readonly #busy = new Set<IoUnit>();
  #onEnd: (() => void) | undefined;

  constructor(units: readonly IoUnit[]) {
    this.#free = units.toReversed();
  }

  get inFlight(): number {
    return this.#busy.size;
  }

  get isFull(): boolean {
    return this.#free.length === 0;
  }

  /** Takes a unit, which is not in flight until it is given to `run`. */
  take(): IoUnit {
    return this.#free.pop() as IoUnit;
  }

  release(unit: IoUnit): void {
    this.#free.push(unit);
  }

  /** The unit is in flight until `work` ends, which must not reject. */
  run(unit: IoUnit, work: Promise<void>): void {
    this.#busy.add(unit);
    void work.then(() => {
      this.#busy.delete(unit);
      this.#free.push(unit);
      this.#onEnd?.();
    });
  }

  drainTo(inFlight: number): Promise<void> {
    return this.#until(() => this.#busy.size <= inFlight);
  }

  /** Waits for the requests in flight that overlap the one of `unit`. */
  waitForOverlaps(unit: IoUnit): Promise<void> {
    return this.#until(() => ![...this.#busy].some((other) => other.file === unit.file && overlap(other, unit)));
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
