import { DiskError, type SeededRandom, seededRandom, startTurn } from "@guestio/disk";
import { messageOf } from "@guestio/errors";
import { violation } from "@guestio/testing";
import type { ScratchMemory } from "./scratch-memory.ts";

/** Turns of the event loop in which nothing calls on the simulator or waits for it, and yet a step has not ended. */
const MAX_IDLE_TURNS = 20_000;
const MAX_TURNS = 1_000_000;
const MS_PER_TURN = 0.125;
/** Node runs all ticks and promise callbacks between two immediates, so several turns can share a round of its loop. */
const TURNS_PER_LOOP = 6;

/** One run of a program, from its start until it is killed. All that it has opened stops working then. */
export class Process {
  isAlive = true;
  /** It holds acknowledged writes in its own memory, so killing it loses them. */
  isForgetful = false;
  readonly #onKill: (() => void)[] = [];

  onKill(action: () => void): void {
    if (this.isAlive) this.#onKill.push(action);
    else action();
  }

  kill(): void {
    this.isAlive = false;
    for (const action of this.#onKill.splice(0)) action();
  }
}

/** Decides, from a seed, in which order things happen and what goes wrong. */
export class World {
  readonly random: SeededRandom;
  readonly scratch: ScratchMemory;
  /** What may strike between any two steps. Each does nothing if this is no time for it. */
  readonly faults: (() => void)[] = [];
  /** What a power cut does, to the processes first and then to the media. */
  readonly onPowerCut: { processes: (() => void)[]; media: (() => void)[] } = { processes: [], media: [] };
  readonly history: string[] = [];
  /** Nothing fails, and the media answer at once. */
  isCalm = true;
  /** How often acknowledged writes were lost, and how many of those times a flush that succeeded has put behind us. */
  losses = 0;
  settledLosses = 0;
  /** While a server restarts whose client is not told, nobody could notice a loss. */
  silentRestarts = 0;
  /** Local files whose flushes fail until they are opened again. */
  poisonedFiles = 0;
  /** No request fails while a start is tried again, or a large image would never open, nor while a model reads. */
  retries = 0;
  wasFull = false;
  readonly #odds: { readonly wait: number; readonly fault: number; readonly failure: number };
  readonly #waiting: (() => void)[] = [];
  readonly #background = new Set<Promise<unknown>>();
  #verdict: unknown;
  #turn = 0;
  #idleTurns = 0;

  constructor(seed: number, scratch: ScratchMemory) {
    this.scratch = scratch;
    this.random = seededRandom(seed);
    // The odds differ from case to case: some faults need a long quiet run, and others a second failure at once.
    this.#odds = {
      wait: this.pick([0.1, 0.3, 0.8]),
      fault: this.pick([0, 0.02, 0.05, 0.15]),
      failure: this.pick([0, 0.005, 0.02, 0.08]),
    };
  }

  get mayHaveLost(): boolean {
    return this.losses > this.settledLosses;
  }

  pick<Item>(items: readonly Item[]): Item {
    return items[this.random.below(items.length)] as Item;
  }

  note(event: string): void {
    this.history.push(event);
  }

  /** Whether the request at hand fails. */
  fails(): boolean {
    return !this.isCalm && this.retries === 0 && this.random.chance(this.#odds.failure);
  }

  /** Resolves in a later step, before or after the others that wait. */
  later(): Promise<void> {
    return new Promise((resolve) => this.#waiting.push(resolve));
  }

  /** Calls `action` at once, or in a later step. */
  sometime(action: () => void): void {
    this.#idleTurns = 0;
    if (!this.isCalm && this.random.chance(this.#odds.wait)) this.#waiting.push(action);
    else action();
  }

  /** Lets work go on by itself. If it fails, so does the case. */
  inBackground(work: Promise<unknown>): void {
    const watched: Promise<unknown> = work
      .catch((error) => this.condemn(error))
      .then(() => this.#background.delete(watched));
    this.#background.add(watched);
  }

  async backgroundDone(): Promise<void> {
    while (this.#background.size > 0) await Promise.all(this.#background);
  }

  /** Resolves when nothing waits for a step. A copy that was stopped does not wait for its last requests. */
  async quiet(): Promise<void> {
    while (this.#waiting.length > 0) await this.later();
  }

  condemn(error: unknown): void {
    this.#verdict ??= error;
  }

  /** Takes note of a request's failure, which must be one that a failing medium explains. */
  observe(error: unknown): void {
    const message = messageOf(error);
    let origin = error;
    while (origin instanceof Error && origin.cause instanceof Error) origin = origin.cause;
    const isBug = origin instanceof TypeError || origin instanceof RangeError || origin instanceof ReferenceError;
    const isForeign = typeof error !== "string" && !(error instanceof DiskError);
    if (isBug || isForeign || /corrupt|damaged|cut short|do not fit/.test(message)) {
      this.condemn(violation(`no fault explains this error: ${message}`, { cause: error }));
    }
    if (/cannot grow|no space/i.test(message)) this.wasFull = true;
  }

  /** Takes steps until `work` has ended. Disks and queues yield and poll by the clock, so the steps set that too. */
  async run(work: () => Promise<void>): Promise<void> {
    const realNow = performance.now;
    const start = Math.ceil(performance.now());
    // V8 puts a function that is written straight into a property in its old generation, and the world would follow.
    const now = () => start + this.#turn * MS_PER_TURN;
    performance.now = now;
    try {
      await this.#takeSteps(work);
    } finally {
      performance.now = realNow;
      startTurn();
    }
  }

  async #takeSteps(work: () => Promise<void>): Promise<void> {
    let isDone = false;
    await new Promise(setImmediate);
    startTurn();
    void work()
      .catch((error) => this.condemn(error))
      .then(() => (isDone = true));
    const isOver = () => isDone || this.#verdict !== undefined;
    const step = () => isOver() || this.#step();
    while (!isOver()) {
      for (let turn = 1; turn < TURNS_PER_LOOP; turn++) setImmediate(step);
      await new Promise(setImmediate);
      step();
    }
    if (this.#verdict !== undefined) throw this.#verdict;
  }

  #step(): void {
    this.#turn++;
    startTurn();
    this.#idleTurns = this.#waiting.length > 0 ? 0 : this.#idleTurns + 1;
    if (this.#idleTurns > MAX_IDLE_TURNS || this.#turn > MAX_TURNS) this.condemn(violation("a request never ended"));
    if (this.#idleTurns > 0) return;
    try {
      if (!this.isCalm && this.random.chance(this.#odds.fault)) this.pick(this.faults)();
      // The newest is favoured, so that some requests are overtaken by long chains of others.
      const index = this.random.chance(0.5) ? -1 : this.random.below(this.#waiting.length);
      this.#waiting.splice(index, 1)[0]?.();
    } catch (error) {
      this.condemn(error);
    }
  }
}
