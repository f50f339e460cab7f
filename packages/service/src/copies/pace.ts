import { InFlight, Mutex } from "@guestio/disk";

/** While the guest is busy, a copy works for about this long and then rests for as long as that took. */
const SLICE_MS = 10;
const MAX_REST_MS = 200;
/** How much of a limited rate can be made up for, since timers fire late. */
const CATCH_UP_MS = 50;
const MAX_SLEEP_MS = 60_000;

/** Decides when a copy may take its next piece: within its rate, and leaving the guest half of the time. */
export class Pace {
  /** Read so far. */
  bytes = 0;
  readonly #signal: AbortSignal;
  readonly #guestRequests: () => number;
  readonly #turns = new Mutex();
  readonly #pieces = new InFlight();
  #rate: number | undefined;
  #paidUntilMs = 0;
  #sliceStartMs = performance.now();
  #requestsAtSliceStart: number;
  #wake = () => {};

  constructor(signal: AbortSignal, guestRequests: () => number) {
    this.#signal = signal;
    this.#guestRequests = guestRequests;
    this.#requestsAtSliceStart = guestRequests();
    signal.addEventListener("abort", () => this.#wake());
  }

  /** In bytes a second, or undefined for no limit. A change applies at once. */
  get rate(): number | undefined {
    return this.#rate;
  }

  set rate(rate: number | undefined) {
    this.#rate = rate;
    this.#paidUntilMs = performance.now();
    this.#wake();
  }

  async run(bytes: number, move: () => Promise<void>): Promise<void> {
    const leave = await this.#turns.run(async () => {
      await this.#leaveTimeToGuest();
      await this.#pay(bytes);
      this.#signal.throwIfAborted();
      return this.#pieces.enter();
    });
    await move().finally(leave);
    this.bytes += bytes;
  }

  async #leaveTimeToGuest(): Promise<void> {
    if (performance.now() - this.#sliceStartMs < SLICE_MS) return;
    if (this.#guestRequests() !== this.#requestsAtSliceStart) {
      await this.#pieces.settled();
      this.#requestsAtSliceStart = this.#guestRequests();
      await this.#sleep(Math.min(MAX_REST_MS, performance.now() - this.#sliceStartMs));
    }
    this.#sliceStartMs = performance.now();
  }

  async #pay(bytes: number): Promise<void> {
    if (this.#rate === undefined) return;
    this.#paidUntilMs = Math.max(this.#paidUntilMs, performance.now() - CATCH_UP_MS) + (1000 * bytes) / this.#rate;
    while (this.#paidUntilMs > performance.now() && !this.#signal.aborted) {
      await this.#sleep(Math.min(MAX_SLEEP_MS, this.#paidUntilMs - performance.now()));
      this.#sliceStartMs = performance.now();
    }
  }

  #sleep(ms: number): Promise<void> {
    return new Promise((resolve) => {
      const timer = setTimeout(resolve, this.#signal.aborted ? 0 : ms);
      this.#wake = () => resolve(clearTimeout(timer));
    });
  }
}
