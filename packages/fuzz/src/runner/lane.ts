import { mkdtempSync, rmSync } from "node:fs";
import { tmpdir } from "node:os";
import { extname, join } from "node:path";
import { setFlagsFromString } from "node:v8";
import { messageOf, unpackError } from "@guestio/errors";
import { Piscina } from "piscina";
import type { Answer, Finding, Order } from "./orders.ts";

const MAX_HEAP_MIB = 1024;
const TICKS_PER_SECOND = 4;
/** For a thread to start and load its target, which no case is to blame for. */
const SECONDS_TO_LOAD = 60;

export interface Result {
  readonly cases: number;
  readonly finding?: Finding | undefined;
  /** Why the thread had to be given up, during the last of the cases. */
  readonly crash?: string;
}

/** One worker thread, which is replaced when a case hangs it or ends it. */
export class Lane {
  readonly #timeout: number;
  readonly #abandoned = new AbortController();
  #thread: Thread | undefined;
  #closed: Promise<void> | undefined;

  /** `timeout` is the seconds that one case may take. */
  constructor(timeout: number) {
    this.#timeout = timeout;
  }

  async run(order: Omit<Order, "started">): Promise<Result> {
    this.#abandoned.signal.throwIfAborted();
    this.#thread ??= startThread();
    const started = new Int32Array(new SharedArrayBuffer(4));
    const cases = () => Atomics.load(started, 0);
    const stuck = new AbortController();
    let [seen, ticks] = [0, 0];
    // Ticks are counted and no clock is read, so that a process that was suspended blames no case.
    const watchdog = setInterval(() => {
      [seen, ticks] = [cases(), cases() === seen ? ticks + 1 : 0];
      if (ticks >= (seen === 0 ? SECONDS_TO_LOAD : this.#timeout) * TICKS_PER_SECOND) stuck.abort();
      // Not before its first case: ending a thread that is loading modules can abort the whole process.
      if (this.#abandoned.signal.aborted && seen > 0) stuck.abort();
    }, 1000 / TICKS_PER_SECOND);
    let answer: Answer;
    try {
      answer = await this.#thread.pool.run({ ...order, started }, { signal: stuck.signal });
    } catch (error) {
      await this.close();
      this.#abandoned.signal.throwIfAborted();
      const hang =
        seen === 0 ? `it did not load in ${SECONDS_TO_LOAD} s` : `the case did not end in ${this.#timeout} s`;
      return { cases: cases(), crash: stuck.signal.aborted ? hang : `the thread ended: ${messageOf(error)}` };
    } finally {
      clearInterval(watchdog);
    }
    if ("error" in answer) throw unpackError(answer.error);
    return { cases: cases(), finding: answer.finding };
  }

  /** Makes the current `run` end soon, and later ones reject. */
  abandon(): void {
    this.#abandoned.abort();
  }

  /** Ends the thread. The next `run` starts another. */
  async close(): Promise<void> {
    this.#closed = this.#thread?.end() ?? this.#closed;
    this.#thread = undefined;
    await this.#closed;
  }
}

type Thread = ReturnType<typeof startThread>;

function startThread() {
  // A small heap counts each case's buffers against a small limit. The full collections that follow throw away the
  // compiled code of every closure, which is then compiled again.
  for (const flag of ["--initial-old-space-size=128", "--heap-growing-percent=400"]) setFlagsFromString(flag);
  // A case that hangs cannot remove its files, so each thread has a temporary folder that goes with it.
  const folder = mkdtempSync(join(tmpdir(), "guestio-"));
  const pool = new Piscina<Order, Answer>({
    env: { ...process.env, TMPDIR: folder } as Record<string, string>,
    filename: new URL(`./fuzz.worker${extname(import.meta.url)}`, import.meta.url).href,
    minThreads: 0,
    maxThreads: 1,
    idleTimeout: Number.POSITIVE_INFINITY,
    // A worker that blocks between orders would hold up what its last case left running.
    atomics: "disabled",
    resourceLimits: { maxOldGenerationSizeMb: MAX_HEAP_MIB },
  });
  return { pool, end: () => pool.destroy().finally(() => rmSync(folder, { recursive: true, force: true })) };
}
