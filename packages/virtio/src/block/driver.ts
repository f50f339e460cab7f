import { performance } from "node:perf_hooks";
import { nextTick } from "node:process";
import { clearImmediate, setImmediate } from "node:timers";
import {
  type Completion,
  type CompletionBackend,
  DiskError,
  type DiskGeometry,
  type DiskRequest,
  follow,
  inParts,
  promiseOf,
  type ReadRequest,
  type WriteRequest,
} from "@guestio/disk";
import { messageOf } from "@guestio/errors";
import { type GuestMemory, PAGE_SIZE, type RequestBuffers } from "@guestio/guestmem";
import { has, VirtioFeature } from "../features.ts";
import { DriverQueue } from "../queue/driver-queue.ts";
import { layOutQueue } from "../queue/layout.ts";
import { PollWindow } from "../queue/poll-window.ts";
import {
  blockConfig,
  MAY_UNMAP,
  RequestType,
  requestHeader,
  SECTOR_SIZE,
  SECTOR_WORD,
  Status,
  sectorRange,
} from "./protocol.ts";

// The driver's memory holds its queue, a control block for each request in flight, and then their data.
export const DRIVER_QUEUE = layOutQueue(0, 256);
const SLOTS = 128;
const CONTROL = { header: 0, table: 16, status: 64, size: 128 } as const;
const DATA_START = Math.ceil((DRIVER_QUEUE.end + SLOTS * CONTROL.size) / PAGE_SIZE) * PAGE_SIZE;
const SLOT_DATA_SIZE = 2 ** 20;
export const DRIVER_MEMORY_SIZE = DATA_START + SLOTS * SLOT_DATA_SIZE;

export const DRIVER_FEATURES =
  VirtioFeature.VERSION_1 |
  VirtioFeature.INDIRECT_DESC |
  VirtioFeature.EVENT_IDX |
  VirtioFeature.BLK_SIZE_MAX |
  VirtioFeature.BLK_RO |
  VirtioFeature.BLK_BLK_SIZE |
  VirtioFeature.BLK_TOPOLOGY |
  VirtioFeature.BLK_FLUSH |
  VirtioFeature.BLK_DISCARD |
  VirtioFeature.BLK_WRITE_ZEROES;

/** A device that answers without writing a status has failed. */
const NO_STATUS = 0xff;

export interface DriverTransport {
  readonly name: string;
  /** `DRIVER_MEMORY_SIZE` bytes that the device can reach, in one mapping. */
  readonly memory: GuestMemory;
  readonly features: bigint;
  readonly config: Uint8Array;
  readonly readOnly: boolean;
  kick(): void;
  /** Told when the first request starts, and when the last one ends. */
  setBusy(isBusy: boolean): void;
  close(): Promise<void>;
}

interface Command {
  readonly type: number;
  readonly offset: number;
  readonly from: Pick<RequestBuffers, "length" | "readAt"> | undefined;
  readonly into: RequestBuffers | undefined;
}

interface Pending extends Command {
  readonly completion: Completion;
  slot: number;
  /** The next one that waits for a slot. */
  next: Pending | undefined;
}

type Feature = "discard" | "writeZeroes";

/** A virtio-blk driver, as a disk's backend. The device sees only the driver's memory, so all data is copied. */
export class BlockDriver implements CompletionBackend<Feature> {
  readonly name: string;
  readonly geometry: DiskGeometry;
  readonly supports: Feature[] = [];
  readonly maxTransfer: number;
  readonly engine = "vhost-user";
  bytesBounced = 0;
  readonly #transport: DriverTransport;
  readonly #bytes: Uint8Array;
  /** Each slot's data as it was last used. The next request is mostly as long, and a view is slow to make. */
  readonly #views: (Uint8Array | undefined)[] = Array.from({ length: SLOTS });
  /** The control blocks, for their headers. */
  readonly #words: Uint32Array;
  readonly #queue: DriverQueue;
  readonly #isIndirect: boolean;
  readonly #maxRange: Record<Feature, number>;
  readonly #freeSlots: number[];
  readonly #sent: (Pending | undefined)[] = Array.from({ length: DRIVER_QUEUE.size });
  readonly #pollWindow = new PollWindow();
  #firstWaiting: Pending | undefined;
  #lastWaiting: Pending | undefined;
  #unfinished = 0;
  #isKickDue = false;
  #nextPoll: NodeJS.Immediate | undefined;
  #failure: DiskError | undefined;

  constructor(transport: DriverTransport) {
    const { name, memory, features, readOnly } = transport;
    const config = blockConfig.decode(transport.config);
    const offered = (feature: bigint, value: number) => (has(features, feature) ? value : 0);
    const sectorSize = offered(VirtioFeature.BLK_BLK_SIZE, config.blockSize) || SECTOR_SIZE;
    if (sectorSize < SECTOR_SIZE)
      throw new DiskError("DISK_OPEN_FAILED", `${name}: its blocks have ${sectorSize} bytes`);
    const inBlocks = (bytes: number) => bytes - (bytes % sectorSize);
    this.name = name;
    this.geometry = {
      size: inBlocks(Number(config.capacity) * SECTOR_SIZE),
      sectorSize,
      physicalSectorSize: sectorSize * 2 ** offered(VirtioFeature.BLK_TOPOLOGY, config.physicalBlockExponent),
      readOnly: readOnly || has(features, VirtioFeature.BLK_RO),
    };
    this.maxTransfer = Math.min(offered(VirtioFeature.BLK_SIZE_MAX, config.maxSegmentSize) || Infinity, SLOT_DATA_SIZE);
    this.#maxRange = {
      discard: inBlocks(offered(VirtioFeature.BLK_DISCARD, config.maxDiscardSectors) * SECTOR_SIZE),
      writeZeroes: inBlocks(offered(VirtioFeature.BLK_WRITE_ZEROES, config.maxZeroSectors) * SECTOR_SIZE),
    };
    for (const kind of ["discard", "writeZeroes"] as const) if (this.#maxRange[kind] > 0) this.supports.push(kind);

    this.#transport = transport;
    this.#bytes = memory.fullMapping()?.bytes as Uint8Array;
    this.#words = new Uint32Array(this.#bytes.buffer, this.#bytes.byteOffset, DATA_START / 4);
    this.#queue = new DriverQueue(memory, DRIVER_QUEUE, features);
    this.#isIndirect = has(features, VirtioFeature.INDIRECT_DESC);
    const slots = this.#isIndirect ? SLOTS : Math.floor(DRIVER_QUEUE.size / 3);
    this.#freeSlots = Array.from({ length: slots }, (_, index) => slots - 1 - index);
  }

  start(request: DiskRequest<Feature>, completion: Completion): void {
    if (request.kind === "read")
      this.#enqueue(RequestType.read, request.offset, undefined, request.buffers, completion);
    else if (request.kind === "write")
      this.#enqueue(RequestType.write, request.offset, request.buffers, undefined, completion);
    else follow(this.#serve(request), completion);
  }

  #serve(request: Exclude<DiskRequest<Feature>, ReadRequest | WriteRequest>): Promise<void> | void {
    switch (request.kind) {
      case "flush":
        // A device without the feature writes through.
        if (!has(this.#transport.features, VirtioFeature.BLK_FLUSH)) return;
        return promiseOf((completion) => this.#enqueue(RequestType.flush, 0, undefined, undefined, completion));
      default:
        return inParts(request.length, this.#maxRange[request.kind], (start, length) => {
          const flags = request.kind === "writeZeroes" && !request.keepAllocated ? MAY_UNMAP : 0;
          const range = {
            sector: BigInt((request.offset + start) / SECTOR_SIZE),
            sectors: length / SECTOR_SIZE,
            flags,
          };
          const from: Command["from"] = {
            length: sectorRange.size,
            readAt: (_, into) => sectorRange.encode(range, into),
          };
          return promiseOf((completion) => this.#enqueue(RequestType[request.kind], 0, from, undefined, completion));
        });
    }
  }

  close(): Promise<void> {
    clearImmediate(this.#nextPoll);
    return this.#transport.close();
  }

  /** Takes the device's answers, and polls for more for a moment before it asks for an interrupt. */
  collect(): void {
    if (this.#failure) return;
    try {
      for (let used = this.#queue.takeUsed(); used; used = this.#queue.takeUsed()) {
        this.#finish(used.id);
        this.#pollWindow.noteWork();
      }
      this.#sendWaiting();
      if (this.#nextPoll) return;
      const keepsPolling = this.#pollWindow.shouldPoll(performance.now());
      if (keepsPolling) this.#queue.suppressInterrupts();
      if (keepsPolling || this.#queue.requestInterrupts()) this.#nextPoll = setImmediate(this.#poll);
    } catch (error) {
      this.fail(messageOf(error));
    }
  }

  readonly #poll = (): void => {
    this.#nextPoll = undefined;
    this.collect();
  };

  /** The device is gone: fails what is in flight and all that follows. */
  fail(problem: string): void {
    this.#failure ??= new DiskError("DISK_IO", `${this.name}: ${problem}`);
    for (const pending of this.#sent) pending?.completion.reject(this.#failure);
    for (let pending = this.#firstWaiting; pending; pending = pending.next) pending.completion.reject(this.#failure);
    this.#sent.fill(undefined);
    this.#firstWaiting = undefined;
    this.#transport.setBusy(false);
  }

  #enqueue(type: number, offset: number, from: Command["from"], into: Command["into"], completion: Completion): void {
    if (this.#failure) throw this.#failure;
    if (this.#unfinished++ === 0) this.#transport.setBusy(true);
    const pending: Pending = { type, offset, from, into, completion, slot: 0, next: undefined };
    if (this.#firstWaiting && this.#lastWaiting) this.#lastWaiting.next = pending;
    else this.#firstWaiting = pending;
    this.#lastWaiting = pending;
    this.#sendWaiting();
  }

  #sendWaiting(): void {
    while (this.#firstWaiting && this.#freeSlots.length > 0) {
      const pending = this.#firstWaiting;
      this.#firstWaiting = pending.next;
      pending.next = undefined;
      pending.slot = this.#freeSlots.pop() as number;
      try {
        this.#send(pending);
      } catch (error) {
        this.#release(pending);
        pending.completion.reject(error);
      }
    }
  }

  #send(pending: Pending): void {
    const { type, offset, from, into } = pending;
    const control = controlOf(pending.slot);
    const header = (control + CONTROL.header) / 4;
    this.#words[header] = type;
    // A store drops the fraction and keeps the low 32 bits.
    this.#words[header + SECTOR_WORD] = offset / SECTOR_SIZE;
    this.#words[header + SECTOR_WORD + 1] = offset / SECTOR_SIZE / 2 ** 32;
    this.#bytes[control + CONTROL.status] = NO_STATUS;
    from?.readAt(0, this.#dataOf(pending.slot, from.length));
    if (from && type === RequestType.write) this.bytesBounced += from.length;
    const first = { gpa: control + CONTROL.header, length: requestHeader.size };
    const data = { gpa: dataStartOf(pending.slot), length: (from ?? into)?.length ?? 0 };
    const last = { gpa: control + CONTROL.status, length: 1 };
    const readable = from ? [first, data] : [first];
    const writable = into ? [data, last] : [last];
    const indirectTable = this.#isIndirect ? control + CONTROL.table : undefined;
    // There are no more slots than the queue has room for.
    this.#sent[this.#queue.add({ readable, writable, indirectTable }) as number] = pending;
    if (!this.#isKickDue) nextTick(this.#kick);
    this.#isKickDue = true;
  }

  readonly #kick = (): void => {
    this.#isKickDue = false;
    if (!this.#failure && this.#queue.shouldKick()) this.#transport.kick();
  };

  #finish(id: number): void {
    const pending = this.#sent[id] as Pending;
    const { into, completion } = pending;
    this.#sent[id] = undefined;
    try {
      const status = this.#bytes[controlOf(pending.slot) + CONTROL.status];
      if (status === Status.unsupported)
        throw new DiskError("DISK_UNSUPPORTED", `${this.name}: the device cannot do that`);
      if (status !== Status.ok) throw new Error(`the device answered with status ${status}`);
      into?.writeAt(0, this.#dataOf(pending.slot, into.length));
      this.bytesBounced += into?.length ?? 0;
    } catch (error) {
      completion.reject(error);
      return;
    } finally {
      this.#release(pending);
    }
    completion.resolve();
  }

  #release({ slot }: Pending): void {
    this.#freeSlots.push(slot);
    if (--this.#unfinished === 0) this.#transport.setBusy(false);
  }

  #dataOf(slot: number, length: number): Uint8Array {
    let view = this.#views[slot];
    if (view?.length !== length) view = this.#bytes.subarray(dataStartOf(slot), dataStartOf(slot) + length);
    this.#views[slot] = view;
    return view;
  }
}

const controlOf = (slot: number) => DRIVER_QUEUE.end + slot * CONTROL.size;
const dataStartOf = (slot: number) => DATA_START + slot * SLOT_DATA_SIZE;
