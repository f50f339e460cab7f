import { closeDescriptor, type DescriptorWatch, signalEventFd } from "@guestio/native";
import { badQueue, inContext, type VirtioError } from "../errors.ts";
import { watchEventFd } from "../event-fd.ts";
import { has, VirtioFeature } from "../features.ts";
import type { DeviceModel, OpenQueue } from "../model.ts";
import type { Journal } from "../queue/journal.ts";
import { areaLengths, type QueueLayout } from "../queue/layout.ts";
import type { MemoryTable } from "./memory-table.ts";

/** What a ring needs of its connection. */
export interface RingContext {
  readonly model: DeviceModel;
  readonly table: MemoryTable;
  /** A front end without protocol features never enables a ring. */
  readonly enablesRings: boolean;
  /** False while another server has the disk. */
  readonly hasDisk: boolean;
  journalFor(index: number, size: number): Journal | undefined;
  log(line: string): void;
}

type Areas<Address> = Readonly<Record<Exclude<keyof QueueLayout, "size">, Address>>;

/** A queue as a front end sets it up, piece by piece. It runs while it is started, enabled and within memory. */
export class Vring {
  size = 0;
  addresses: Areas<bigint> | undefined;
  /** Where it starts, or where it stopped. Undefined for a new queue. */
  position: number | undefined;
  isEnabled = false;
  readonly #index: number;
  readonly #context: RingContext;
  /** Having one is what makes a ring started. */
  #kick: { fd: number; watch: DescriptorWatch } | undefined;
  #callFd: number | undefined;
  #errorFd: number | undefined;
  #open: OpenQueue | undefined;
  #isBroken = false;

  constructor(index: number, context: RingContext) {
    this.#index = index;
    this.#context = context;
  }

  get isStarted(): boolean {
    return this.#kick !== undefined;
  }

  get isRunning(): boolean {
    return this.#open !== undefined;
  }

  /** Takes over `fd` unless it throws. */
  start(fd: number): void {
    const onEnd = () => this.#fail(badQueue("its kick descriptor has ended"));
    const watch = watchEventFd(fd, () => this.#open?.server.kick(), onEnd);
    this.#closeKick();
    this.#kick = { fd, watch };
    if (!this.#layout()) this.#context.log(`queue ${this.#index} waits, as it is not within guest memory`);
    this.refresh();
  }

  setCall(fd: number | undefined): void {
    if (this.#callFd !== undefined) closeDescriptor(this.#callFd);
    this.#callFd = fd;
    // An interrupt may have gone to the old descriptor, or been lost with a back end that was killed.
    if (this.#kick) this.#signal(fd);
  }

  setError(fd: number | undefined): void {
    if (this.#errorFd !== undefined) closeDescriptor(this.#errorFd);
    this.#errorFd = fd;
  }

  /** Acts on a change to the ring or to memory. */
  refresh(): void {
    if (!this.#kick || this.#isBroken) return;
    const layout = this.#layout();
    // QEMU changes a region by removing it and adding another, so a ring that is out of reach may come back.
    if (!layout || !this.#context.hasDisk || (this.#context.enablesRings && !this.isEnabled)) {
      this.#open?.server.pause();
      return;
    }
    try {
      if (this.#open) this.#open.queue.moveTo(this.#context.table.memory, layout);
      else this.#open = this.#openAt(layout);
      this.#open.server.resume();
    } catch (error) {
      this.#fail(error);
    }
  }

  async settled(): Promise<void> {
    await this.#open?.server.settled();
  }

  /** Waits for what is in flight, and notes the position. A new kick descriptor starts the ring again. */
  async stop(): Promise<void> {
    this.#closeKick();
    this.#open?.server.pause();
    await this.settled();
    this.position = this.#open?.queue.position ?? this.position;
    this.#open = undefined;
    this.#isBroken = false;
  }

  async close(): Promise<void> {
    await this.stop();
    this.setCall(undefined);
    this.setError(undefined);
  }

  #openAt(layout: QueueLayout): OpenQueue {
    const { model, table } = this.#context;
    const journal = this.#context.journalFor(this.#index, layout.size);
    const open = model.openQueue(this.#index, {
      memory: table.memory,
      layout,
      position: this.position,
      journal,
      interrupt: () => this.#signal(this.#callFd),
      onBroken: (reason) => this.#markBroken(reason),
    });
    if (journal?.recovered) this.#context.log(`queue ${this.#index} resumes requests in flight: ${journal.recovered}`);
    this.#signal(this.#callFd);
    return open;
  }

  #layout(): QueueLayout | undefined {
    const { size, addresses } = this;
    if (!addresses) return undefined;
    const { model, table } = this.#context;
    const lengths = areaLengths(size, has(model.features, VirtioFeature.RING_PACKED));
    const [descriptorArea, driverArea, deviceArea] = (["descriptorArea", "driverArea", "deviceArea"] as const).map(
      (area) => table.translate(addresses[area], lengths[area]),
    );
    if (descriptorArea === undefined || driverArea === undefined || deviceArea === undefined) return undefined;
    return { size, descriptorArea, driverArea, deviceArea };
  }

  #fail(thrown: unknown): void {
    if (this.#open) this.#open.server.fail(thrown);
    else this.#markBroken(inContext(`queue ${this.#index} cannot start`, thrown, "VIRTIO_BAD_QUEUE"));
  }

  #markBroken(reason: VirtioError): void {
    this.#isBroken = true;
    this.#context.model.report(reason);
    this.#signal(this.#errorFd);
  }

  #signal(fd: number | undefined): void {
    try {
      if (fd !== undefined) signalEventFd(fd);
    } catch (error) {
      this.#context.model.report(inContext(`queue ${this.#index}`, error, "VIRTIO_PROTOCOL", this.#index));
    }
  }

  #closeKick(): void {
    this.#kick?.watch.close();
    if (this.#kick) closeDescriptor(this.#kick.fd);
    this.#kick = undefined;
  }
}
