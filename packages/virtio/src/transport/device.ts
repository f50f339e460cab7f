import type { DeviceQueue } from "../queue/device-queue.ts";

/** What a device tells its transport about one queue. */
export interface QueueSignals {
  /** Interrupts the driver. `queue.shouldInterrupt()` says when. */
  interrupt(): void;
  /** The queue cannot go on. It gets no more kicks, and the driver is told that the device needs a reset. */
  fail(error: unknown): void;
}

/** A device's work on one queue, from `serveQueue` until `stop`. */
export interface QueueHandler {
  /** There may be new chains. To throw is to `fail`. */
  kick(): void;
  /**
   * Takes no more chains, and gives back all that it has taken. It returns a promise only if that needs waiting, as
   * a reset is over within the register access only if it does not.
   */
  stop?(): Promise<void> | void;
}

/** What `VirtioMmio` and `VirtioPci` need of a device. They keep the status, negotiate, and set up the queues. */
export interface VirtioDevice {
  /** The type of device, from section 5 of virtio 1.2: 2 for a block device, 4 for an entropy source, and so on. */
  readonly deviceId: number;
  /** `VERSION_1` is offered anyway. `DeviceQueue` does all the work of the three ring features. */
  readonly offeredFeatures: bigint;
  /** The largest size of each queue, a power of two. */
  readonly queueSizes: readonly number[];
  /** The bytes of configuration space, up to 3840. The default is 0. */
  readonly configSize?: number | undefined;
  /** The driver has set up a queue, or the transport goes on after a pause. A `kick` follows when all have started. */
  serveQueue(index: number, queue: DeviceQueue, signals: QueueSignals): QueueHandler;
  /** Takes the driver's choice among the offered features. To throw is to refuse it. */
  acceptFeatures?(features: bigint): void;
  /** It is asked for the whole space at each access, so it must have no side effect. */
  readConfig?(offset: number, length: number): Uint8Array;
  /** It takes effect before it returns. A pause waits for its promise, if there is one. */
  writeConfig?(offset: number, bytes: Uint8Array): Promise<void> | void;
  /** Forgets the driver before it returns. Each queue has been told to stop, and may still be finishing. */
  reset?(): unknown;
  /** All that `restore` needs, the accepted features included, as JSON can hold it. No queue is running. */
  save?(): unknown;
  /** Takes what `save` gave, or throws and changes nothing. A device without it gets `reset` and `acceptFeatures`. */
  restore?(state: unknown): void;
}
