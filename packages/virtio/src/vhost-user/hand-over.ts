import { setTimeout as sleep } from "node:timers/promises";
import { messageOf } from "@guestio/errors";

/** How a server gives its disk to another in a live migration, and takes it from one. Calls never overlap. */
export interface HandOver {
  /** Whether the disk may be used now. */
  readonly isHeld: boolean;
  /** One try at taking the disk. It rejects while another server has it. */
  acquire(): Promise<void>;
  /** Makes every write durable and lets go. If it rejects with the disk still held, the server goes on with it. */
  release(): Promise<void>;
}

const RETRY_MS = 100;

/** Takes the disk when one front end's queues start, and gives it up when they stop for a migration. */
export class DiskClaim {
  readonly #handOver: HandOver | undefined;
  readonly #log: (line: string) => void;
  readonly #onAcquired: () => void;
  #attempts: { readonly giveUp: AbortController; readonly ended: Promise<void> } | undefined;
  /** The disk was taken for this front end, so it goes back if that leaves: the guest may still live at its source. */
  #isBorrowed = false;

  constructor(handOver: HandOver | undefined, log: (line: string) => void, onAcquired: () => void) {
    this.#handOver = handOver;
    this.#log = log;
    this.#onAcquired = onAcquired;
  }

  get isHeld(): boolean {
    return this.#handOver?.isHeld ?? true;
  }

  /** Keeps trying in the background, since a front end that waited for an answer could not even be told to quit. */
  acquire(): void {
    if (this.#handOver === undefined || this.isHeld || this.#attempts !== undefined) return;
    const giveUp = new AbortController();
    const ended = this.#keepTrying(this.#handOver, giveUp.signal).then(() => {
      this.#attempts = undefined;
      if (!giveUp.signal.aborted) this.#onAcquired();
    });
    this.#attempts = { giveUp, ended };
  }

  /** No queue is started any more. */
  async onStopped(reason: "migration" | "pause" | "disconnection"): Promise<void> {
    const attempts = this.#attempts;
    attempts?.giveUp.abort();
    await attempts?.ended;
    const letsGo = attempts !== undefined || reason === "migration" || (reason === "disconnection" && this.#isBorrowed);
    if (this.#handOver === undefined || !this.isHeld || !letsGo) return;
    try {
      await this.#handOver.release();
      this.#log(
        this.isHeld ? "the disk is flushed, but stays open" : "the disk is flushed, and free for another server",
      );
    } catch (error) {
      this.#log(`the hand-over of the disk failed: ${messageOf(error)}`);
    }
  }

  async #keepTrying(handOver: HandOver, signal: AbortSignal): Promise<void> {
    for (let told: string | undefined; !signal.aborted; ) {
      try {
        await handOver.acquire();
        this.#isBorrowed = true;
        this.#log("the disk is taken over");
        return;
      } catch (error) {
        if (told !== messageOf(error)) this.#log(`the guest waits for its disk: ${messageOf(error)}`);
        told = messageOf(error);
        await sleep(RETRY_MS, undefined, { signal }).catch(() => {});
      }
    }
  }
}
