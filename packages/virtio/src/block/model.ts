import { type Completion, Disk, sharedFlushOf } from "@guestio/disk";
import { invalidArgument } from "@guestio/errors";
import { inContext, type VirtioError } from "../errors.ts";
import { has, VirtioFeature } from "../features.ts";
import { type DeviceModel, type OpenQueue, openQueue, type QueueStart } from "../model.ts";
import type { DeviceQueue } from "../queue/device-queue.ts";
import { QueueServer } from "../queue/queue-server.ts";
import type { WorkerHooks } from "../queue/worker.ts";
import { blockConfig, SECTOR_SIZE } from "./protocol.ts";
import { BlockRequest, RANGE_LIMITS, type RequestContext } from "./requests.ts";
import { type BlockSettings, checkRange } from "./settings.ts";

const { BLK_FLUSH, BLK_CONFIG_WCE } = VirtioFeature;
const ALWAYS_OFFERED =
  VirtioFeature.VERSION_1 |
  VirtioFeature.INDIRECT_DESC |
  VirtioFeature.EVENT_IDX |
  VirtioFeature.RING_PACKED |
  VirtioFeature.BLK_SIZE_MAX |
  VirtioFeature.BLK_SEG_MAX |
  VirtioFeature.BLK_BLK_SIZE |
  VirtioFeature.BLK_TOPOLOGY |
  VirtioFeature.BLK_MQ |
  BLK_FLUSH |
  BLK_CONFIG_WCE;

/** The most segments of this size still fit the 32 bits of a used length. */
const MAX_SEGMENT_SIZE = 4 * 2 ** 20;
/** Later versions of the specification add fields, which read as zero. */
export const CONFIG_SPACE_SIZE = 256;
const WRITEBACK = blockConfig.offsetOf("writeback");

export function checkDisk(disk: Disk): void {
  if (!(disk instanceof Disk)) throw invalidArgument(`virtio-blk: expected a Disk, not ${String(disk)}`);
}

/** What a virtio-blk device is on any transport: its features, its configuration space and its requests. */
export class BlockModel implements DeviceModel, RequestContext {
  readonly disk: Disk;
  readonly serial: string;
  readonly queues: number;
  readonly offeredFeatures: bigint;
  readonly report: (error: VirtioError) => void;
  readonly flush: (completion: Completion) => void;
  /** The switch in the configuration space. */
  writeback = true;
  readonly #queueSize: number;
  #features = 0n;
  #canFlush = false;
  #hasSwitch = false;
  #onFirstFlush: (() => void) | undefined;

  /** Models that serve one guest in turn share a `flush`, as each is owed the losses that the last did not hear of. */
  constructor(
    disk: Disk,
    { queues, queueSize, serial }: BlockSettings,
    report: (error: VirtioError) => void,
    flush = sharedFlushOf(disk).forPollingCaller(),
  ) {
    this.disk = disk;
    this.serial = serial;
    this.queues = queues;
    this.#queueSize = queueSize;
    this.report = report;
    this.flush = flush;
    const changes = VirtioFeature.BLK_WRITE_ZEROES | (disk.supports("discard") ? VirtioFeature.BLK_DISCARD : 0n);
    this.offeredFeatures = ALWAYS_OFFERED | (disk.readOnly ? VirtioFeature.BLK_RO : changes);
  }

  get features(): bigint {
    return this.#features;
  }

  get cachesWrites(): boolean {
    return this.#canFlush && ((this.writeback && this.#onFirstFlush === undefined) || !this.#hasSwitch);
  }

  get awaitsFlush(): boolean {
    return this.#onFirstFlush !== undefined;
  }

  /** For a driver whose view of the cache is unknown. One that sends a flush believes that the cache is on. */
  writeThroughUntilFlush(onFlush: () => void): void {
    this.#onFirstFlush = onFlush;
  }

  noteFlush(): void {
    const onFlush = this.#onFirstFlush;
    this.#onFirstFlush = undefined;
    onFlush?.();
  }

  /** Bits that were not offered belong to the transport, and are dropped. */
  acceptFeatures(features: bigint): void {
    this.#features = features & this.offeredFeatures;
    this.#canFlush = has(features, BLK_FLUSH);
    this.#hasSwitch = has(features, BLK_CONFIG_WCE);
    if (this.#hasSwitch && !this.#canFlush) this.writeback = false; // Section 5.2.5.2.
  }

  readConfig(offset: number, length: number): Uint8Array {
    checkRange("a configuration offset", offset, 0, CONFIG_SPACE_SIZE);
    checkRange("a configuration length", length, 0, CONFIG_SPACE_SIZE - offset);
    const blockSize = Math.max(this.disk.sectorSize, SECTOR_SIZE);
    const physicalSize = Math.max(this.disk.physicalSectorSize, blockSize);
    const config = {
      capacity: BigInt(Math.floor(this.disk.size / SECTOR_SIZE)),
      maxSegmentSize: MAX_SEGMENT_SIZE,
      maxSegments: this.#queueSize - 2,
      blockSize,
      physicalBlockExponent: Math.log2(physicalSize / blockSize),
      minIoBlocks: Math.min(physicalSize / blockSize, 2 ** 15),
      writeback: Number(this.writeback),
      queues: this.queues,
      maxDiscardSectors: RANGE_LIMITS.discard.sectors,
      maxDiscardRanges: RANGE_LIMITS.discard.ranges,
      discardAlignment: physicalSize / SECTOR_SIZE,
      maxZeroSectors: RANGE_LIMITS.writeZeroes.sectors,
      maxZeroRanges: RANGE_LIMITS.writeZeroes.ranges,
      zeroesMayUnmap: Number(this.disk.supports("writeZeroes")),
    };
    return blockConfig.encode(config, new Uint8Array(CONFIG_SPACE_SIZE)).slice(offset, offset + length);
  }

  /** What a write to the configuration space makes of the one field that it can change, if it touches that. */
  static writebackIn(offset: number, bytes: Uint8Array): boolean | undefined {
    const value = bytes[WRITEBACK - offset];
    return value === undefined ? undefined : value !== 0;
  }

  /** Takes effect at once. A driver sends no flush once the cache is off, so what it holds is flushed here. */
  async switchCache(writeback: boolean): Promise<void> {
    const wasOn = this.writeback;
    this.#onFirstFlush = undefined;
    this.writeback = writeback;
    if (!wasOn || writeback) return;
    await sharedFlushOf(this.disk)
      .flush()
      .catch((error) => {
        this.report(inContext("the write cache was turned off", error, "VIRTIO_REQUEST_FAILED"));
      });
  }

  openQueue(index: number, start: QueueStart): OpenQueue {
    return openQueue(this, index, start, this.#queueSize);
  }

  /** It is paused. */
  serverOf(index: number, queue: DeviceQueue, { interrupt, onBroken }: WorkerHooks): QueueServer {
    return new QueueServer(index, queue, {
      handlerFor: (chain, completion) => new BlockRequest(this, index, chain, completion),
      interrupt,
      onBroken,
    });
  }
}
