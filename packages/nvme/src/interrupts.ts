// Section 7.5.
import { nextTick } from "node:process";
import type { PciFunction } from "@guestio/pci";
import type { CompletionQueue } from "./queues.ts";

/** Raises one interrupt for each batch of completions. */
export class Interrupts {
  readonly #function: PciFunction;
  /** The queues that interrupt and have entries that the driver has not taken. */
  readonly #unread = new Set<CompletionQueue>();
  #mask = 0;
  #isAnnouncementDue = false;

  constructor(pciFunction: PciFunction) {
    this.#function = pciFunction;
  }

  /** Sections 3.1.3 and 3.1.4. The pin is bit 0, and MSI-X has masks of its own. */
  get mask(): number {
    return this.#mask;
  }

  set mask(mask: number) {
    this.#mask = mask >>> 0;
    this.#drivePin();
  }

  /** The caller will call `announce`, so what is posted until then needs no tick. */
  beginBatch(): void {
    this.#isAnnouncementDue = true;
  }

  notePosted(queue: CompletionQueue): void {
    if (queue.isInterruptDue || queue.vector === undefined) return;
    queue.isInterruptDue = true;
    this.#unread.add(queue);
    if (!this.#isAnnouncementDue) nextTick(this.announce);
    this.#isAnnouncementDue = true;
  }

  /** The driver has taken all of a queue's entries, or the queue is gone. */
  withdraw(queue: CompletionQueue): void {
    queue.isInterruptDue = false;
    if (!this.#unread.delete(queue)) return;
    this.#drivePin();
    for (const { vector } of this.#unread) if (vector === queue.vector) return;
    this.#function.withdrawVector(queue.vector as number);
  }

  readonly announce = (): void => {
    this.#isAnnouncementDue = false;
    for (const queue of this.#unread) {
      if (!queue.isInterruptDue) continue;
      queue.isInterruptDue = false;
      this.#drivePin();
      this.#function.signalVector(queue.vector as number);
    }
  };

  reset(): void {
    for (const queue of this.#unread) this.withdraw(queue);
    this.mask = 0;
  }

  /** Takes over queues whose messages have been sent already, or are pending in the MSI-X table. */
  restore(mask: number, queues: readonly CompletionQueue[]): void {
    this.#unread.clear();
    for (const queue of queues) if (queue.vector !== undefined && queue.length > 0) this.#unread.add(queue);
    this.mask = mask;
  }

  /** Section 7.5.1: the pin stays high until the driver has taken every entry. */
  #drivePin(): void {
    this.#function.requestInterrupt(this.#unread.size > 0 && (this.#mask & 1) === 0);
  }
}
