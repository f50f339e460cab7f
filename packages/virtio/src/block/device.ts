import type { Disk } from "@guestio/disk";
import { checkOptions, hex, invalidArgument, type SavedState, StateReader } from "@guestio/errors";
import type { GuestMemory } from "@guestio/guestmem";
import { type DescriptorWatch, signalEventFd } from "@guestio/native";
import { badQueue, type VirtioError } from "../errors.ts";
import { watchEventFd } from "../event-fd.ts";
import { handlerOf, type OpenQueue } from "../model.ts";
import type { DeviceQueue } from "../queue/device-queue.ts";
import type { QueueLayout } from "../queue/layout.ts";
import type { QueueHandler, QueueSignals, VirtioDevice } from "../transport/device.ts";
import { BlockModel, CONFIG_SPACE_SIZE, checkDisk } from "./model.ts";
import { BLOCK_OPTIONS, type BlockOptions, type BlockSettings, blockSettings, checkRange } from "./settings.ts";

export interface VirtioBlkOptions extends BlockOptions {
  /** Told why a request failed, or a queue of `startQueue` stopped. A guest can have it called as often as it likes. */
  readonly onError?: ((error: VirtioError) => void) | undefined;
}

export interface QueueOptions {
  readonly memory: GuestMemory;
  readonly layout: QueueLayout;
  /** A function to call, or an eventfd to signal. */
  readonly interrupt: (() => void) | number;
  /** An eventfd whose signals are kicks. It keeps the process alive until the queue stops. */
  readonly kick?: number | undefined;
  /** What `stopQueue` gave, to go on from there. By default the queue is new. */
  readonly position?: number | undefined;
}

interface StartedQueue extends OpenQueue {
  readonly layout: QueueLayout;
  readonly kicks: DescriptorWatch | undefined;
}

const STATE = { kind: "virtio-blk", version: 1 };

/**
 * A virtio-blk device, for `VirtioMmio`, `VirtioPci` or a transport of your own. It has one queue by default, and
 * never closes its disk.
 */
export class VirtioBlkDevice implements VirtioDevice {
  /** Virtio 1.2, section 5.2.1. */
  readonly deviceId: number = 2;
  readonly configSize: number = CONFIG_SPACE_SIZE;
  readonly queueSizes: readonly number[];
  readonly #settings: BlockSettings;
  readonly #model: BlockModel;
  readonly #started = new Map<number, StartedQueue>();

  constructor(disk: Disk, options: VirtioBlkOptions = {}) {
    checkDisk(disk);
    checkOptions("VirtioBlkDevice", options, [...BLOCK_OPTIONS, "onError"]);
    const { onError = () => {} } = options;
    if (typeof onError !== "function") throw invalidArgument("VirtioBlkDevice: onError must be a function");
    this.#settings = blockSettings(options, 1);
    this.#model = new BlockModel(disk, this.#settings, onError);
    const { queues, queueSize } = this.#settings;
    this.queueSizes = Object.freeze(new Array<number>(queues).fill(2 ** Math.ceil(Math.log2(queueSize))));
  }

  get offeredFeatures(): bigint {
    return this.#model.offeredFeatures;
  }

  /** Takes the driver's choice, before any queue starts. Bits that were not offered are dropped. */
  acceptFeatures(features: bigint): void {
    if (typeof features !== "bigint") throw invalidArgument(`features must be a bigint, not ${String(features)}`);
    this.#model.acceptFeatures(features);
  }

  /** Part of the 256 bytes of configuration space. The capacity is the disk's size at this moment. */
  readConfig(offset: number, length: number): Uint8Array {
    return this.#model.readConfig(offset, length);
  }

  /** Only the write-cache switch can change. Resolves once a cache that was turned off has been flushed. */
  async writeConfig(offset: number, bytes: Uint8Array): Promise<void> {
    const writeback = BlockModel.writebackIn(offset, bytes);
    if (writeback !== undefined) await this.#model.switchCache(writeback);
  }

  /** For a transport that makes the queue itself. Each kick of the handler is as `poll`. */
  serveQueue(index: number, queue: DeviceQueue, signals: QueueSignals): QueueHandler {
    checkRange("a queue's index", index, 0, this.#model.queues - 1);
    return handlerOf(this.#model, index, queue, signals);
  }

  /** Serves a queue, beginning with what it holds already. Throws a `VirtioError` if its layout makes no sense. */
  startQueue(index: number, options: QueueOptions): void {
    checkOptions("startQueue", options, ["memory", "layout", "interrupt", "kick", "position"]);
    checkRange("a queue's index", index, 0, this.#model.queues - 1);
    if (this.#started.has(index)) throw invalidArgument(`virtio-blk: queue ${index} has not been stopped`);
    const { memory, layout, interrupt, kick, position } = options;
    if (typeof interrupt !== "function" && !Number.isInteger(interrupt)) {
      throw invalidArgument(`virtio-blk: interrupt must be a function or an eventfd, not ${String(interrupt)}`);
    }
    const { queue, server } = this.#model.openQueue(index, {
      memory,
      layout,
      position,
      interrupt: typeof interrupt === "function" ? interrupt : () => signalEventFd(interrupt),
      onBroken: this.#model.report,
    });
    const onEnd = () => server.fail(badQueue("its kick descriptor has ended"));
    const kicks = kick === undefined ? undefined : watchEventFd(kick, () => server.kick(), onEnd);
    this.#started.set(index, { queue, server, layout: { ...layout }, kicks });
    server.resume();
  }

  /** The driver has notified a queue. One that is not running takes no notice. */
  kick(index: number): void {
    this.#started.get(index)?.server.kick();
  }

  /**
   * As `kick`, for an emulator that does not return to the event loop: it takes every request that is waiting, and
   * interrupts before it returns for those that need no waiting.
   */
  poll(index: number): void {
    this.#started.get(index)?.server.serveNow();
  }

  /** Moves every queue to a new layout of memory. Resolves when no request uses the old one any more. */
  async setMemory(memory: GuestMemory): Promise<void> {
    const started = [...this.#started.values()];
    for (const { queue, server, layout } of started) {
      try {
        queue.moveTo(memory, layout);
      } catch (error) {
        server.fail(error);
      }
    }
    await Promise.all(started.map(({ server }) => server.settled()));
  }

  /** Takes no more requests, waits for those in flight, and gives the position. Undefined if it was not started. */
  async stopQueue(index: number): Promise<number | undefined> {
    const started = this.#started.get(index);
    if (!started) return undefined;
    started.kicks?.close();
    started.server.pause();
    await started.server.settled();
    if (this.#started.get(index) === started) this.#started.delete(index);
    return started.queue.position;
  }

  /**
   * Stops every queue and forgets the driver's features and cache mode, all before it returns. It resolves when the
   * requests in flight have ended. Until then a queue that has some cannot be started.
   */
  async reset(): Promise<void> {
    this.#model.acceptFeatures(0n);
    this.#model.writeback = true;
    const stopping = [...this.#started].map(async ([index, started]) => {
      started.kicks?.close();
      const inFlight = started.server.stop();
      if (inFlight) await inFlight;
      if (this.#started.get(index) === started) this.#started.delete(index);
    });
    await Promise.all(stopping);
  }

  /** The features and the cache mode. The queues have been stopped, and their positions are the transport's to keep. */
  save(): SavedState {
    this.#checkStopped("save");
    return { ...STATE, ...this.#description(), features: hex(this.#model.features), writeback: this.#model.writeback };
  }

  /** Takes the state of a device with the same options and a disk of the same shape, or throws `BAD_STATE`. */
  restore(state: unknown): void {
    this.#checkStopped("restore");
    const saved = StateReader.open(state, STATE.kind, STATE.version);
    for (const [key, value] of Object.entries(this.#description())) saved.expect(key, value);
    const [features, writeback] = [saved.u64("features"), saved.boolean("writeback")];
    const missing = features & ~this.offeredFeatures;
    if (missing !== 0n) throw saved.error(`the driver chose the features ${hex(missing)}, which are not offered`);
    this.#model.acceptFeatures(features);
    this.#model.writeback = writeback;
  }

  /** What a driver reads once and then relies on. */
  #description() {
    const { queues, queueSize, serial } = this.#settings;
    const { size, sectorSize, readOnly } = this.#model.disk;
    return { queues, queueSize, serial, diskSize: size, sectorSize, readOnly };
  }

  #checkStopped(method: string): void {
    const [index] = this.#started.keys();
    if (index !== undefined) throw invalidArgument(`virtio-blk: await stopQueue(${index}) before ${method}()`);
  }
}
