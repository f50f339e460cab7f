import {
  type Completion,
  type Disk,
  type DiskRequest,
  follow,
  forward,
  forwardAll,
  RequestRecord,
  sharedFlushOf,
} from "@guestio/disk";
import type { RequestBuffers } from "@guestio/guestmem";
import { badChain, inContext, VirtioError } from "../errors.ts";
import type { ChainHandler, TakenChain } from "../queue/chain.ts";
import type { ChainCompletion } from "../queue/queue-server.ts";
import {
  MAY_UNMAP,
  RequestType,
  requestHeader,
  SECTOR_SIZE,
  SECTOR_WORD,
  SERIAL_LENGTH,
  Status,
  sectorRange,
} from "./protocol.ts";

/** What one discard or write-zeroes request may ask for. Zeroes may have to be written, so they get less. */
export const RANGE_LIMITS = {
  discard: { ranges: 32, sectors: 2 ** 22 },
  writeZeroes: { ranges: 1, sectors: 2 ** 19 },
} as const;

export interface RequestContext {
  readonly disk: Disk;
  readonly serial: string;
  /** Whether the driver knows to flush. If not, a write is durable before it is answered. */
  readonly cachesWrites: boolean;
  noteFlush(): void;
  /** The driver's flush, which also fails if one of the device's own has. */
  flush(completion: Completion): void;
  report(error: VirtioError): void;
}

/** The header being read. */
const header = new Uint32Array(requestHeader.size / 4);

const refusal = (problem: string) => new VirtioError("VIRTIO_REQUEST_FAILED", problem);

class Unsupported extends VirtioError {
  constructor(what: string) {
    super("VIRTIO_REQUEST_FAILED", `${what} is not supported`);
  }
}

/**
 * Carries out each request that a chain record holds, writes its status and answers it. A request is abandoned only if
 * no status can be written.
 */
export class BlockRequest implements ChainHandler, Completion {
  readonly #context: RequestContext;
  readonly #queueIndex: number;
  readonly #chain: TakenChain;
  readonly #completion: ChainCompletion;
  readonly #record = new RequestRecord();
  /** The bytes before the status that a success has written. */
  #written = 0;
  /** The request changes the disk without FUA, so only a flush makes it durable. */
  #awaitsFlush = false;

  constructor(context: RequestContext, queueIndex: number, chain: TakenChain, completion: ChainCompletion) {
    this.#context = context;
    this.#queueIndex = queueIndex;
    this.#chain = chain;
    this.#completion = completion;
  }

  serve(): void {
    this.#written = 0;
    this.#awaitsFlush = false;
    if (this.#chain.writableLength === 0) {
      this.#completion.abandon(this.#chain, badChain("a request has no writable byte for its status"));
      return;
    }
    try {
      this.#start();
    } catch (error) {
      this.reject(error);
    }
  }

  resolve(): void {
    if (this.#awaitsFlush && !this.#context.cachesWrites) {
      // The driver has turned the cache off, and will send no flush for this.
      this.#awaitsFlush = false;
      follow(sharedFlushOf(this.#context.disk).flush(), this);
    } else if (this.#writeStatus(Status.ok)) {
      this.#completion.answer(this.#chain, this.#written + 1);
    }
  }

  reject(error: unknown): void {
    if (!this.#writeStatus(error instanceof Unsupported ? Status.unsupported : Status.ioError)) return;
    try {
      this.#context.report(inContext("a request failed", error, "VIRTIO_REQUEST_FAILED", this.#queueIndex));
    } catch (thrown) {
      this.#completion.abandon(this.#chain, thrown);
      return;
    }
    this.#completion.answer(this.#chain, 1);
  }

  #start(): void {
    const chain = this.#chain;
    const { disk } = this.#context;
    const { readableLength } = chain;
    const payload = readableLength - requestHeader.size;
    const room = chain.writableLength - 1;
    if (payload < 0) throw refusal(`${readableLength} readable bytes are too few for a header`);
    chain.readFirstWords(header);
    const type = header[0] as number;
    if (type === RequestType.read) {
      if (payload > 0) throw refusal(`a read has ${payload} bytes of data that the device may not write`);
      const offset = offsetInHeader(disk, room);
      const buffers = chain.buffersBetween(readableLength, readableLength + room);
      this.#written = room;
      forward(disk, this.#record.read(offset, buffers), this);
    } else if (type === RequestType.flush) {
      this.#context.noteFlush();
      this.#context.flush(this);
    } else if (type === RequestType.getId) {
      this.#written = writeSerial(this.#context.serial, chain.buffersBetween(readableLength, readableLength + room));
      this.resolve();
    } else {
      this.#change(type, chain.buffersBetween(requestHeader.size, readableLength), room);
    }
  }

  #change(type: number, payload: RequestBuffers, room: number): void {
    const isKnown = type === RequestType.write || type === RequestType.discard || type === RequestType.writeZeroes;
    if (!isKnown || room > 0) throw badChange(type, isKnown, room);
    const { disk, cachesWrites } = this.#context;
    const fua = !cachesWrites;
    this.#awaitsFlush = cachesWrites || type === RequestType.discard; // A discard has no FUA.
    if (type === RequestType.write) {
      forward(disk, this.#record.write(offsetInHeader(disk, payload.length), payload, fua), this);
    } else {
      forwardAll(disk, type === RequestType.discard ? discards(disk, payload) : zeroings(disk, payload, fua), this);
    }
  }

  #writeStatus(status: number): boolean {
    try {
      this.#chain.writeLastByte(status);
      return true;
    } catch (error) {
      this.#completion.abandon(this.#chain, error);
      return false;
    }
  }
}

function badChange(type: number, isKnown: boolean, room: number): VirtioError {
  if (!isKnown) return new Unsupported(`request type ${type}`);
  return refusal(`a request of type ${type} has ${room} bytes of data that the device may not read`);
}

const discards = (disk: Disk, payload: RequestBuffers): DiskRequest[] =>
  rangesIn(disk, payload, "discard", 0).map(({ offset, length }) => ({ kind: "discard", offset, length }));

const zeroings = (disk: Disk, payload: RequestBuffers, fua: boolean): DiskRequest[] =>
  rangesIn(disk, payload, "writeZeroes", MAY_UNMAP).map(({ offset, length, flags }) => ({
    kind: "writeZeroes",
    offset,
    length,
    fua,
    keepAllocated: flags !== MAY_UNMAP,
  }));

function offsetInHeader(disk: Disk, length: number): number {
  const low = header[SECTOR_WORD] as number;
  const high = header[SECTOR_WORD + 1] as number;
  const offset = (high === 0 ? low : high * 2 ** 32 + low) * SECTOR_SIZE;
  if (fits(disk, offset, length)) return offset;
  throw misfit(disk, (BigInt(high) << 32n) + BigInt(low), length);
}

/** A sector that is large enough to be rounded is still beyond any disk afterwards. */
const fits = (disk: Disk, offset: number, length: number) => length % SECTOR_SIZE === 0 && offset <= disk.size - length;

function misfit(disk: Disk, sector: bigint, length: number): VirtioError {
  if (length % SECTOR_SIZE !== 0) return refusal(`${length} bytes are no whole number of ${SECTOR_SIZE}-byte sectors`);
  return refusal(`${length} bytes at sector ${sector} do not fit in a disk of ${disk.size} bytes`);
}

/** Checks every range before any is acted on. */
function rangesIn(disk: Disk, payload: RequestBuffers, kind: keyof typeof RANGE_LIMITS, knownFlags: number) {
  const limits = RANGE_LIMITS[kind];
  const count = payload.length / sectorRange.size;
  if (!Number.isInteger(count) || count < 1 || count > limits.ranges) {
    throw refusal(
      `${kind} takes 1 to ${limits.ranges} ranges of ${sectorRange.size} bytes, not ${payload.length} bytes`,
    );
  }
  return Array.from({ length: count }, (_, index) => {
    const { sector, sectors, flags } = sectorRange.read(payload, index * sectorRange.size);
    if (flags & ~knownFlags) throw new Unsupported(`${kind} with flags ${flags}`);
    if (sectors > limits.sectors) throw refusal(`${kind} takes at most ${limits.sectors} sectors, not ${sectors}`);
    const [offset, length] = [Number(sector) * SECTOR_SIZE, sectors * SECTOR_SIZE];
    if (!fits(disk, offset, length)) throw misfit(disk, sector, length);
    return { offset, length, flags };
  });
}

function writeSerial(serial: string, into: RequestBuffers): number {
  const padded = Buffer.alloc(Math.min(SERIAL_LENGTH, into.length));
  padded.write(serial, "ascii");
  into.writeAt(0, padded);
  return padded.length;
}
