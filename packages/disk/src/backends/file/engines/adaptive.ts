import { performance } from "node:perf_hooks";
import type { Engine, Operation } from "./engine.ts";
import type { SyncEngine } from "./sync.ts";

/** A write that takes longer than this has waited for something, and has not just been copied. */
const SLOW_MS = 2;
const SLOW_BYTES_PER_MS = 256 * 1024;
/** A longer write is worth the hand-over, as this thread can receive the next one while a kernel thread copies. */
const MAX_INLINE_LENGTH = 256 * 1024;
/** The pause after a slow write is this many times as long as the write, so such writes block a twentieth of the time. */
const PAUSE_FACTOR = 19;
const MAX_PAUSE_MS = 30_000;

/**
 * Writes to the page cache on this thread while that is quick, and gives all else to an engine that never blocks.
 * Most file systems make io_uring pass a buffered write to a kernel thread, which costs more than the write itself.
 */
export class AdaptiveEngine implements Engine {
  readonly name = "adaptive";
  readonly #inline: Pick<SyncEngine, "perform">;
  readonly #background: Engine;
  readonly #clock: { now(): number };
  #pausedUntil = Number.NEGATIVE_INFINITY;

  constructor(inline: Pick<SyncEngine, "perform">, background: Engine, clock: { now(): number } = performance) {
    this.#inline = inline;
    this.#background = background;
    this.#clock = clock;
  }

  start(operation: Operation): void {
    const isCandidate = operation.isWrite && !operation.isDirect && operation.length <= MAX_INLINE_LENGTH;
    if (!isCandidate || !this.#tryInline(operation)) this.#background.start(operation);
  }

  dataSync(fd: number): Promise<void> {
    return this.#background.dataSync(fd);
  }

  #tryInline(operation: Operation): boolean {
    const startedAt = this.#clock.now();
    if (startedAt < this.#pausedUntil) return false;
    const result = this.#inline.perform(operation);
    const tookMs = this.#clock.now() - startedAt;
    if (tookMs > SLOW_MS + operation.length / SLOW_BYTES_PER_MS) {
      this.#pausedUntil = startedAt + tookMs + Math.min(PAUSE_FACTOR * tookMs, MAX_PAUSE_MS);
    }
    operation.completed(result);
    return true;
  }
}
