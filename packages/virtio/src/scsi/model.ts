import type { ScsiDisk, ScsiTarget } from "@guestio/scsi";
import { checkRange } from "../block/settings.ts";
import type { VirtioError } from "../errors.ts";
import { has, VirtioFeature } from "../features.ts";
import { type DeviceModel, type OpenQueue, openQueue, type QueueStart } from "../model.ts";
import type { DeviceQueue } from "../queue/device-queue.ts";
import { QueueServer } from "../queue/queue-server.ts";
import type { QueueWorker, WorkerHooks } from "../queue/worker.ts";
import { type ControlContext, ControlRequest } from "./control.ts";
import { EventQueue, type EventSource } from "./events.ts";
import {
  CONTROL_QUEUE,
  DEFAULT_CDB_SIZE,
  DEFAULT_SENSE_SIZE,
  EVENT_QUEUE,
  FIRST_REQUEST_QUEUE,
  scsiConfig,
  scsiEvent,
} from "./protocol.ts";
import { type RequestContext, ScsiRequest } from "./requests.ts";
import { OWNER, type ScsiSettings } from "./settings.ts";

export const CONFIG_SIZE = scsiConfig.size;
/** No unit ever comes or goes, but Linux fills the event queue only for a device that has HOTPLUG. */
const OFFERED =
  VirtioFeature.VERSION_1 |
  VirtioFeature.INDIRECT_DESC |
  VirtioFeature.EVENT_IDX |
  VirtioFeature.RING_PACKED |
  VirtioFeature.SCSI_HOTPLUG |
  VirtioFeature.SCSI_CHANGE;
/** In sectors of 512 bytes, as QEMU has it. */
const MAX_SECTORS = 0xffff;
const MAX_LUN = 255;

/** What a virtio-scsi device is on any transport: one target, with its queues and its configuration space. */
export class ScsiModel implements DeviceModel, RequestContext, ControlContext, EventSource {
  readonly target: ScsiTarget;
  readonly disks: readonly ScsiDisk[];
  readonly queues: number;
  readonly offeredFeatures = OFFERED;
  readonly report: (error: VirtioError) => void;
  readonly inFlight: ScsiRequest[] = [];
  /** By LUN, the size of the disk that the driver is taken to know. A drive has 0, and never an event. */
  toldSizes: number[];
  features = 0n;
  cdbSize = DEFAULT_CDB_SIZE;
  senseSize = DEFAULT_SENSE_SIZE;
  /** Whether a command has come since the last reset. */
  hasServed = false;
  onGuestViewChange = () => {};
  readonly #queueSize: number;
  /** The last of each index. One that has stopped stays paused. */
  readonly #requestQueues = new Map<number, QueueServer>();
  #eventQueue: EventQueue | undefined;

  constructor(target: ScsiTarget, { queues, queueSize }: ScsiSettings, report: (error: VirtioError) => void) {
    this.target = target;
    this.disks = target.units.filter((unit) => unit.kind === "disk");
    this.queues = FIRST_REQUEST_QUEUE + queues;
    this.report = report;
    this.#queueSize = queueSize;
    this.toldSizes = this.#sizes();
  }

  acceptFeatures(features: bigint): void {
    this.features = features & OFFERED;
  }

  readConfig(offset: number, length: number): Uint8Array {
    checkRange("a configuration offset", offset, 0, CONFIG_SIZE, OWNER);
    checkRange("a configuration length", length, 0, CONFIG_SIZE - offset, OWNER);
    const config = scsiConfig.encode({
      requestQueues: this.queues - FIRST_REQUEST_QUEUE,
      maxSegments: this.#queueSize - 2,
      maxSectors: MAX_SECTORS,
      commandsPerLun: this.#queueSize,
      eventSize: scsiEvent.size,
      senseSize: this.senseSize,
      cdbSize: this.cdbSize,
      maxChannel: 0,
      maxTarget: 0,
      maxLun: MAX_LUN,
    });
    return config.slice(offset, offset + length);
  }

  /** Section 5.6.4.1: only the two sizes can be written. Any value will do, as a request has to hold what they say. */
  writeConfig(offset: number, bytes: Uint8Array): void {
    const config = this.readConfig(0, CONFIG_SIZE);
    if (offset < CONFIG_SIZE) config.set(bytes.subarray(0, CONFIG_SIZE - offset), offset);
    ({ senseSize: this.senseSize, cdbSize: this.cdbSize } = scsiConfig.decode(config));
  }

  /** Section 5.6.4.2. Every queue has been told to stop. */
  reset(): void {
    this.features = 0n;
    this.cdbSize = DEFAULT_CDB_SIZE;
    this.senseSize = DEFAULT_SENSE_SIZE;
    this.toldSizes = this.#sizes();
    for (const request of this.inFlight) void request.abort();
    // A VMM also resets the device that a guest then migrates to, and Linux takes a unit attention for a new disc.
    if (this.hasServed) for (const unit of this.target.units) unit.reset("hardReset");
    this.hasServed = false;
    this.onGuestViewChange();
  }

  openQueue(index: number, start: QueueStart): OpenQueue {
    return openQueue(this, index, start, this.#queueSize);
  }

  serverOf(index: number, queue: DeviceQueue, { interrupt, onBroken }: WorkerHooks): QueueWorker {
    if (index === EVENT_QUEUE) {
      this.#eventQueue = new EventQueue(queue, this, { interrupt, onBroken });
      return this.#eventQueue;
    }
    const server = new QueueServer(index, queue, {
      handlerFor: (chain, completion) =>
        index === CONTROL_QUEUE
          ? new ControlRequest(this, chain, completion)
          : new ScsiRequest(this, index, chain, completion),
      interrupt,
      onBroken,
    });
    if (index !== CONTROL_QUEUE) this.#requestQueues.set(index, server);
    return server;
  }

  catchUp(): boolean {
    const isStopping = this.inFlight.some(({ queueIndex }) => this.#requestQueues.get(queueIndex)?.isPaused);
    if (isStopping) return false;
    const running = [...this.#requestQueues.values()].filter((server) => !server.isPaused);
    for (const server of running) server.serveNow();
    return running.length > 0;
  }

  publish(queueIndex: number): void {
    this.#requestQueues.get(queueIndex)?.announce();
  }

  /** Sends an event for each disk whose size has changed. False if no driver takes events now. */
  notifyResize(): boolean {
    this.#eventQueue?.kick();
    return this.#eventQueue?.isPaused === false && has(this.features, VirtioFeature.SCSI_CHANGE);
  }

  /** The sum of `toldSizes`. */
  get toldSize(): number {
    return this.toldSizes.reduce((sum, size) => sum + size);
  }

  /** Every disk gets an event. */
  doubtSizes(): void {
    this.toldSizes.fill(0);
  }

  nextResized(): number | undefined {
    if (!has(this.features, VirtioFeature.SCSI_CHANGE)) return undefined;
    const lun = this.#sizes().findIndex((size, index) => size !== this.toldSizes[index]);
    return lun < 0 ? undefined : lun;
  }

  markTold(lun: number): void {
    this.toldSizes[lun] = this.#sizes()[lun] as number;
    this.onGuestViewChange();
  }

  #sizes(): number[] {
    return this.target.units.map((unit) => (unit.kind === "disk" ? unit.disk.size : 0));
  }
}
