import { checkOptions, invalidArgument } from "@guestio/errors";
import { MAX_BUFFER_LENGTH } from "./aligned.ts";
import { checkCount, wrongArgument } from "./arguments.ts";
import { Arena, type BounceBuffer, cutBuffer } from "./bounce-buffer.ts";
import { FreeSpace } from "./free-space.ts";
import { PAGE_SIZE } from "./page.ts";
import { roundUp } from "./rounding.ts";

const OWNER = "BouncePool";
const DEFAULT_BUDGET = 64 * 2 ** 20;

export interface BouncePoolOptions {
  /** The most bytes that the pool ever holds: from one page to 4 GiB, rounded down to pages. Default: 64 MiB. */
  readonly budget?: number | undefined;
}

interface Waiter {
  readonly length: number;
  readonly resolve: (buffer: BounceBuffer) => void;
  next: Waiter | undefined;
}

const footprint = (length: number) => roundUp(Math.max(length, 1), PAGE_SIZE);

/**
 * Lends bounce buffers within a budget. They are cut from one arena, lowest address first, so the same pages are
 * used again and the others never take RAM. Never wait for a buffer while holding another from the same pool.
 */
export class BouncePool {
  readonly budget: number;
  readonly #free: FreeSpace;
  /** Where each lent buffer starts in the arena. */
  readonly #lent = new Map<BounceBuffer, number>();
  #arena: Arena | undefined;
  #bytesInUse = 0;
  #firstWaiter: Waiter | undefined;
  #lastWaiter: Waiter | undefined;

  constructor(options: BouncePoolOptions = {}) {
    checkOptions(OWNER, options, ["budget"]);
    const { budget = DEFAULT_BUDGET } = options;
    if (!Number.isInteger(budget) || budget < PAGE_SIZE || budget > MAX_BUFFER_LENGTH) {
      throw wrongArgument(OWNER, "the budget", `an integer from ${PAGE_SIZE} to ${MAX_BUFFER_LENGTH}`, budget);
    }
    this.budget = budget - (budget % PAGE_SIZE);
    this.#free = new FreeSpace(this.budget);
  }

  /** The bytes that are lent, in whole pages. */
  get bytesInUse(): number {
    return this.#bytesInUse;
  }

  /**
   * A buffer of `length` bytes, at most the budget, that holds whatever it held before. It comes at once if there
   * is room and nobody waits, and otherwise in its turn.
   */
  acquire(length: number): BounceBuffer | Promise<BounceBuffer> {
    checkCount(OWNER, "the length of a buffer", length, this.budget);
    return (this.#firstWaiter === undefined && this.#tryLend(length)) || this.#wait(length);
  }

  release(buffer: BounceBuffer): void {
    const start = this.#lent.get(buffer);
    if (start === undefined)
      throw invalidArgument(`${OWNER}: the buffer is not from this pool, or was released before`);
    this.#lent.delete(buffer);
    this.#free.give(start, footprint(buffer.length));
    this.#bytesInUse -= footprint(buffer.length);

    for (let waiter = this.#firstWaiter; waiter !== undefined; waiter = waiter.next) {
      const lent = this.#tryLend(waiter.length);
      if (lent === undefined) return;
      this.#firstWaiter = waiter.next;
      waiter.resolve(lent);
    }
    this.#lastWaiter = undefined;
  }

  /** Takes a request of any length through the pool: `move` gets each piece in turn, and its offset in the request. */
  async inPieces(length: number, move: (buffer: BounceBuffer, offset: number) => void | Promise<void>): Promise<void> {
    checkCount(OWNER, "the length", length);
    for (let offset = 0; offset < length; offset += this.budget) {
      const buffer = await this.acquire(Math.min(this.budget, length - offset));
      try {
        await move(buffer, offset);
      } finally {
        this.release(buffer);
      }
    }
  }

  #tryLend(length: number): BounceBuffer | undefined {
    this.#arena ??= new Arena(this.budget);
    const start = this.#free.take(footprint(length));
    if (start === undefined) return undefined;
    const buffer = cutBuffer(this.#arena, start, length);
    this.#lent.set(buffer, start);
    this.#bytesInUse += footprint(length);
    return buffer;
  }

  #wait(length: number): Promise<BounceBuffer> {
    return new Promise((resolve) => {
      const waiter = { length, resolve, next: undefined };
      if (this.#lastWaiter === undefined) this.#firstWaiter = waiter;
      else this.#lastWaiter.next = waiter;
      this.#lastWaiter = waiter;
    });
  }
}
