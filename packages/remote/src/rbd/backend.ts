import {
  type Completion,
  type CompletionBackend,
  coalesce,
  type DiscardRequest,
  type DiskFeature,
  type DiskGeometry,
  type DiskOrigin,
  type DiskRequest,
  type ExtentsRequest,
  follow,
  Mutex,
  promiseOf,
  type ReadRequest,
  roundUp,
  startTurn,
  type WriteZeroesRequest,
} from "@guestio/disk";
import { codeOf } from "@guestio/errors";
import { RbdOperation } from "@guestio/native";
import type { RbdClient } from "./client.ts";
import { findExtents } from "./extents.ts";
import { FENCED, HealthMonitor } from "./health.ts";
import { RbdIo, SHRUNK } from "./io.ts";
import { removeRecord } from "./lock.ts";

const SECTOR_SIZE = 512;

export interface OpenImage {
  readonly length: number;
  readonly readOnly: boolean;
  readonly hasLock: boolean;
  readonly origin: DiskOrigin;
}

function operationOf(request: DiscardRequest | WriteZeroesRequest): number {
  if (request.kind === "discard") return RbdOperation.discard;
  return request.keepAllocated ? RbdOperation.writeZeroesAllocated : RbdOperation.writeZeroes;
}

export class RbdBackend implements CompletionBackend<DiskFeature> {
  readonly name: string;
  readonly engine = "librbd";
  /** librbd's cache is off, so every write is durable when it ends. */
  readonly supports = ["fua", "discard", "writeZeroes", "extents", "resize"] as const;
  readonly maxTransfer = 2 ** 25;
  readonly origin: DiskOrigin;
  readonly monitor: HealthMonitor;
  isClosed = false;
  readonly #client: RbdClient;
  readonly #image: OpenImage;
  readonly #io: RbdIo;
  readonly #resizing = new Mutex();
  /** The image's size, which may end inside the disk's last sector. */
  #length: number;
  /** The size that the cluster last told of. */
  #latestLength: number;

  constructor(client: RbdClient, image: OpenImage) {
    this.name = client.title;
    this.origin = image.origin;
    this.monitor = new HealthMonitor(client.title);
    this.#client = client;
    this.#image = image;
    this.#io = new RbdIo(client.connection, this.monitor);
    this.#length = this.#latestLength = image.length;
    const askForLength = coalesce(() =>
      this.#resizing.run(async () => {
        this.#latestLength = (await client.layout()).size;
      }),
    );
    // If that fails, so do the requests, which tell of the cause.
    client.connection.listener = { onWake: startTurn, onUpdate: () => void askForLength().catch(() => {}) };
  }

  get geometry(): DiskGeometry {
    return { size: roundUp(this.#length, SECTOR_SIZE), sectorSize: SECTOR_SIZE, readOnly: this.#image.readOnly };
  }

  get bytesBounced(): number {
    return this.#io.bytesBounced;
  }

  refreshSize(): void {
    this.#length = Math.max(this.#length, this.#latestLength);
  }

  start(request: DiskRequest, completion: Completion): void {
    if (this.monitor.isFenced) throw new Error(FENCED);
    switch (request.kind) {
      case "read":
      case "write": {
        const { kind, offset, buffers } = request;
        if (this.#isStored(offset + buffers.length)) this.#io.transfer(kind === "write", offset, buffers, completion);
        else follow(kind === "read" ? this.#readPadded(request) : this.#padAndStart(request), completion);
        break;
      }
      case "discard":
      case "writeZeroes": {
        const { offset, length } = request;
        const stored = this.#isStored(offset + length) ? length : this.#length - offset;
        this.#io.start(operationOf(request), offset, stored, completion);
        break;
      }
      case "flush":
        this.#io.start(RbdOperation.flush, 0, 0, completion);
        break;
      case "extents":
        follow(this.#findExtents(request), completion);
        break;
      case "resize":
        follow(this.#resize(request.size), completion);
    }
  }

  /** Runs calls that block, so that they too show a stall or a fence. */
  async whileWatched(work: () => Promise<unknown>): Promise<void> {
    const generation = this.monitor.begin();
    try {
      await work();
    } catch (cause) {
      if (codeOf(cause) !== "ESHUTDOWN" && !(codeOf(cause) === "EROFS" && this.#image.hasLock)) throw cause;
      this.monitor.fence();
      throw new Error(FENCED, { cause });
    } finally {
      generation.inFlight--;
    }
  }

  async close(): Promise<void> {
    this.isClosed = true;
    this.#client.connection.listener = undefined;
    try {
      await this.whileWatched(async () => {
        if (this.#image.hasLock && !this.monitor.isFenced) await removeRecord(this.#client);
        await this.#client.close();
      });
    } finally {
      this.monitor.close();
    }
  }

  /** False for a range that ends in the padding. librbd would cut short a change beyond the image's end, in silence. */
  #isStored(end: number): boolean {
    if (Math.min(end, this.#length) > this.#latestLength) throw new Error(SHRUNK);
    return end <= this.#length;
  }

  #findExtents(request: ExtentsRequest): Promise<void> {
    return this.whileWatched(() => findExtents(this.#client, request));
  }

  #resize(size: number): Promise<void> {
    return this.#resizing.run(async () => {
      await this.whileWatched(() => this.#client.call("resize", size));
      this.#length = this.#latestLength = size;
    });
  }

  async #readPadded({ offset, buffers }: ReadRequest): Promise<void> {
    const stored = this.#length - offset;
    await promiseOf((done) => this.#io.transfer(false, offset, buffers.subrange(0, stored), done));
    buffers.fillAt(stored, 0);
  }

  /** As with a file, a write to the padded last sector extends the image. */
  async #padAndStart(request: DiskRequest): Promise<void> {
    await this.#resizing.run(async () => {
      // Someone else may have made it larger, and that must not be cut off.
      const { size } = await this.#client.layout();
      const padded = roundUp(this.#length, SECTOR_SIZE);
      if (size < padded) await this.whileWatched(() => this.#client.call("resize", padded));
      this.#length = padded;
      this.#latestLength = Math.max(size, padded);
    });
    await promiseOf((done) => this.start(request, done));
  }
}
