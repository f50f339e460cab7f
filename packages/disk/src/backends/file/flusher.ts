import { codeOf, messageOf } from "@guestio/errors";
import { coalesce } from "../../coalesce.ts";

/**
 * Runs a file's syncs one at a time, and remembers a failure for good. Linux reports lost writes to one sync only,
 * and marks their pages clean, so a later or concurrent sync would succeed with the data gone.
 */
export class Flusher {
  readonly flush: () => Promise<void>;
  #failure: Error | undefined;

  constructor(sync: () => Promise<void>) {
    this.flush = coalesce(async () => {
      if (this.#failure) throw this.#failure;
      try {
        await sync();
      } catch (cause) {
        this.#fail(cause);
      }
    });
  }

  /** For a file whose every sync blocks the thread, so that no two can overlap. */
  flushNow(sync: () => void): void {
    if (this.#failure) throw this.#failure;
    try {
      sync();
    } catch (cause) {
      this.#fail(cause);
    }
  }

  #fail(cause: unknown): never {
    const message = `an earlier flush failed, so writes may be lost (${codeOf(cause) ?? messageOf(cause)})`;
    this.#failure = new Error(message, { cause });
    throw cause;
  }
}
