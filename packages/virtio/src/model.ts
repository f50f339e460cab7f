// What our own devices have in common, whatever their transport.
import type { GuestMemory } from "@guestio/guestmem";
import { onQueue, type VirtioError } from "./errors.ts";
import { DeviceQueue, type DeviceQueueOptions, JOURNAL } from "./queue/device-queue.ts";
import type { Journal } from "./queue/journal.ts";
import type { QueueLayout } from "./queue/layout.ts";
import type { QueueWorker, WorkerHooks } from "./queue/worker.ts";
import type { QueueHandler, QueueSignals } from "./transport/device.ts";

export interface QueueStart extends WorkerHooks {
  readonly memory: GuestMemory;
  readonly layout: QueueLayout;
  readonly position: number | undefined;
  readonly journal?: Journal | undefined;
}

export interface OpenQueue {
  readonly queue: DeviceQueue;
  readonly server: QueueWorker;
}

export interface DeviceModel {
  /** How many there are, of all kinds. */
  readonly queues: number;
  readonly offeredFeatures: bigint;
  readonly features: bigint;
  readonly report: (error: VirtioError) => void;
  /** Bits that were not offered belong to the transport, and are dropped. */
  acceptFeatures(features: bigint): void;
  /** A queue with the features accepted so far, and its server, which is paused. */
  openQueue(index: number, start: QueueStart): OpenQueue;
  /** It is paused. */
  serverOf(index: number, queue: DeviceQueue, hooks: WorkerHooks): QueueWorker;
}

export function openQueue(model: DeviceModel, index: number, start: QueueStart, maxChain: number): OpenQueue {
  const { memory, layout, position, journal } = start;
  try {
    const options = { position, maxChain, [JOURNAL]: journal } as DeviceQueueOptions;
    const queue = new DeviceQueue(memory, layout, model.features, options);
    return { queue, server: model.serverOf(index, queue, start) };
  } catch (error) {
    throw onQueue(index, error);
  }
}

/** For a transport that makes the queue itself. */
export function handlerOf(model: DeviceModel, index: number, queue: DeviceQueue, signals: QueueSignals): QueueHandler {
  const hooks = { interrupt: () => signals.interrupt(), onBroken: (error: VirtioError) => signals.fail(error) };
  const server = model.serverOf(index, queue, hooks);
  server.unpause();
  return { kick: () => server.serveNow(), stop: () => server.stop() };
}
