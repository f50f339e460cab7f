import { messageOf } from "@guestio/errors";
import { coalesce } from "./coalesce.ts";
import { DiskError } from "./errors.ts";

/**
 * One disk's flush, for several callers. A disk may report lost writes to a single flush and let the next succeed, so
 * failures are counted here, and each caller hears of them whoever's flush it was that failed.
 */
export class SharedFlush {
  readonly #name: string;
  /** Flushes never overlap, or a success could overtake the failure that came before it. */
  readonly flush: () => Promise<void>;
  #failures = 0;
  #lastFailure: unknown;

  constructor(name: string, flush: () => Promise<void>) {
    this.#name = name;
    this.flush = coalesce(() =>
      flush().catch((error: unknown) => {
        this.#failures++;
        this.#lastFailure = error;
        throw error;
      }),
    );
  }

  /** How many flushes have failed so far. */
  get failures(): number {
    return this.#failures;
  }

  /** Runs `change` and makes it durable, as FUA does. No other caller misses a failure because of it. */
  async durably(change: () => Promise<void>): Promise<void> {
    const failures = this.#failures;
    await change();
    await this.flush();
    this.#checkSince(failures);
  }

  /** The flush of one more caller. It runs `flush`, and fails if any flush has failed since this caller's last did. */
  forCaller(flush = this.flush): () => Promise<void> {
    let reported = this.#failures;
    return async () => {
      const failures = reported;
      try {
        await flush();
        this.#checkSince(failures);
      } catch (error) {
        reported = this.#failures;
        throw error;
      }
    };
  }

  #checkSince(failures: number): void {
    if (this.#failures === failures) return;
    const cause = this.#lastFailure;
    const problem = `an earlier flush failed, so writes may be lost (${messageOf(cause)})`;
    throw new DiskError("DISK_IO", `${this.#name}: ${problem}`, { cause });
  }
}

interface Flushable {
  readonly name: string;
  flush(): Promise<void>;
}

const sharedFlushes = new WeakMap<Flushable, SharedFlush>();

/** For those who use one disk side by side, such as its partitions or a server's clients. */
export function sharedFlushOf(disk: Flushable): SharedFlush {
  const shared = sharedFlushes.get(disk) ?? new SharedFlush(disk.name, () => disk.flush());
  sharedFlushes.set(disk, shared);
  return shared;
}
