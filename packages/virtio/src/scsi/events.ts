// The event queue: virtio 1.2, section 5.6.6.3.
import { badChain, inContext } from "../errors.ts";
import type { DeviceQueue } from "../queue/device-queue.ts";
import type { QueueWorker, WorkerHooks } from "../queue/worker.ts";
import { addressOf, EVENT_QUEUE, scsiEvent } from "./protocol.ts";

const PARAMETER_CHANGE = 3;
/** CAPACITY DATA HAS CHANGED: the additional sense code, and above it the qualifier. */
const CAPACITY_CHANGED = 0x092a;

export interface EventSource {
  /** A LUN whose disk has a size that the driver has not been told of. It stays so until `markTold`. */
  nextResized(): number | undefined;
  markTold(lun: number): void;
}

/** Takes a buffer only when it has an event to put in it, so that nothing is ever in flight, and no event is lost. */
export class EventQueue implements QueueWorker {
  readonly #queue: DeviceQueue;
  readonly #source: EventSource;
  readonly #hooks: WorkerHooks;
  #isPaused = true;
  #isBroken = false;

  constructor(queue: DeviceQueue, source: EventSource, hooks: WorkerHooks) {
    this.#queue = queue;
    this.#source = source;
    this.#hooks = hooks;
  }

  get isPaused(): boolean {
    return this.#isPaused;
  }

  kick(): void {
    if (this.#isPaused) return;
    try {
      while (this.#sendNext());
      if (this.#queue.shouldInterrupt()) this.#hooks.interrupt();
    } catch (error) {
      this.fail(error);
    }
  }

  serveNow(): void {
    this.kick();
  }

  pause(): void {
    this.#isPaused = true;
  }

  unpause(): void {
    this.#isPaused = this.#isBroken;
  }

  resume(): void {
    this.unpause();
    this.kick();
  }

  stop(): undefined {
    this.pause();
  }

  async settled(): Promise<void> {}

  fail(thrown: unknown): void {
    if (this.#isBroken) return;
    this.#isBroken = this.#isPaused = true;
    this.#hooks.onBroken(inContext(`queue ${EVENT_QUEUE} stopped`, thrown, "VIRTIO_BAD_QUEUE", EVENT_QUEUE));
  }

  #sendNext(): boolean {
    const lun = this.#source.nextResized();
    if (lun === undefined) return false;
    const chain = this.#queue.pop() ?? (this.#queue.requestKicks() ? this.#queue.pop() : undefined);
    if (chain === undefined) return false;
    // Section 5.6.6.3.1.
    if (chain.writable.length < scsiEvent.size)
      throw badChain(`a buffer has no room for an event of ${scsiEvent.size} bytes`);
    scsiEvent.write(chain.writable, 0, { event: PARAMETER_CHANGE, address: addressOf(lun), reason: CAPACITY_CHANGED });
    this.#queue.push(chain, scsiEvent.size);
    this.#source.markTold(lun);
    return true;
  }
}
