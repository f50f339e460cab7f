/** How long a queue is watched after its last request. A peer that is this quick saves both sides a wake-up. */
const POLL_MS = 0.3;
/** Polling that never finds anything is tried once in this many idle spells. */
const MAX_BACKOFF = 64;

/**
 * Decides how long to poll an idle queue. Polling in vain wastes a CPU, and holds up a peer that is waiting for that
 * very CPU. So each time that it finds nothing, it is left out for twice as many idle spells as before.
 */
export class PollWindow {
  /** NaN unless the queue is idle and being polled. */
  #idleSince = Number.NaN;
  #backoff = 0;
  #spellsToSkip = 0;

  /** The queue has had work. */
  noteWork(): void {
    if (!Number.isNaN(this.#idleSince)) this.#backoff = 0;
    this.#idleSince = Number.NaN;
  }

  /**
   * The queue has none at `now`. After false, the idle spell is over and the caller waits to be notified.
   * A peer that `isBlocked` is waiting for us, so it is always polled and its silence is not held against it.
   */
  shouldPoll(now: number, isBlocked = false): boolean {
    if (this.#spellsToSkip > 0 && !isBlocked) {
      this.#spellsToSkip--;
      return false;
    }
    if (Number.isNaN(this.#idleSince)) this.#idleSince = now;
    if (now - this.#idleSince < POLL_MS) return true;
    this.#idleSince = Number.NaN;
    if (isBlocked) return false;
    this.#spellsToSkip = this.#backoff;
    this.#backoff = Math.min(2 * this.#backoff + 1, MAX_BACKOFF - 1);
    return false;
  }
}
