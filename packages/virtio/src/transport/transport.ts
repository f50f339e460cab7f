import type { SavedState } from "@guestio/errors";
import type { GuestMemory } from "@guestio/guestmem";
import type { Facilities } from "./facilities.ts";

/** What a VMM can do with a virtio device, on either transport. No register access waits, or throws for a guest's. */
export abstract class VirtioTransport {
  readonly #facilities: Facilities;

  protected constructor(facilities: Facilities) {
    this.#facilities = facilities;
  }

  abstract read(address: number, size: number): number;
  abstract write(address: number, size: number, value: number): void;

  /** The machine has been reset. Requests in flight still end, which `pause` waits for. */
  abstract reset(): void;

  /** The state of the transport and its device, after `await pause()`. Memory and disk are not part of it. */
  abstract save(): SavedState;

  /** Takes what `save` gave, and is then paused. It throws `BAD_STATE`, and changes nothing, if that does not fit. */
  abstract restore(state: unknown): void;

  /** Does what a notification of every queue would. */
  poll(): void {
    for (const queue of this.#facilities.queues) queue.kick();
  }

  /** Tells the driver that the configuration space has changed, as it has when a disk has grown. */
  notifyConfigChange(): void {
    this.#facilities.notifyConfigChange();
  }

  /** Takes no more requests, and resolves when those in flight are answered. Then nothing writes to guest memory. */
  pause(): Promise<void> {
    return this.#facilities.pause();
  }

  /** Goes on, beginning with the requests that came meanwhile. */
  resume(): void {
    this.#facilities.resume();
  }

  /** Moves to a new layout of memory. Resolves when no request uses the old one any more. */
  setMemory(memory: GuestMemory): Promise<void> {
    return this.#facilities.setMemory(memory);
  }
}
