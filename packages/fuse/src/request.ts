import { constants } from "node:fs";
import { type Completion, RequestRecord } from "@guestio/disk";
import { BounceBuffer, type RequestBuffers } from "@guestio/guestmem";
import {
  IN_HEADER_SIZE,
  InAt,
  MAX_TRANSFER,
  Opcode,
  OUT_HEADER_SIZE,
  OutAt,
  TRANSFER_HEADER_SIZE,
  WRITE_OUT_SIZE,
} from "./protocol.ts";

export interface RequestListener {
  /** Sends the reply, with `dataLength` bytes of `data`, and takes the request back. */
  reply(request: FuseRequest, data: Uint8Array, dataLength: number): void;
  onFailure(request: FuseRequest, thrown: unknown): void;
}

const writeOut = new Uint8Array(WRITE_OUT_SIZE);
const writeOutView = new DataView(writeOut.buffer);

/** A request of the kernel, from its arrival until its reply. The record then serves the next. */
export class FuseRequest implements Completion {
  readonly head = new Uint8Array(TRANSFER_HEADER_SIZE);
  readonly replyHead = new Uint8Array(OUT_HEADER_SIZE);
  readonly record = new RequestRecord();
  /** A write's data arrives at the start of a page, so that O_DIRECT can use it where it lies. */
  readonly #memory = new BounceBuffer(MAX_TRANSFER);
  readonly data = this.#memory.bytes;
  readonly #in = new DataView(this.head.buffer);
  readonly #out = new DataView(this.replyHead.buffer);
  readonly #listener: RequestListener;
  #buffers = this.#memory.buffers;

  constructor(listener: RequestListener) {
    this.#listener = listener;
  }

  get opcode(): number {
    return this.#in.getUint32(InAt.opcode, true);
  }

  /** The offset of a read or write. One above 2^53 is rounded, but is still beyond any disk. */
  get offset(): number {
    return this.#in.getUint32(InAt.offset + 4, true) * 2 ** 32 + this.#in.getUint32(InAt.offset, true);
  }

  /** The length of a read or write. */
  get length(): number {
    return this.#in.getUint32(InAt.size, true);
  }

  /** Not every kernel sends an fsync after such a write to a file that it does not cache. O_SYNC includes this bit. */
  get isSynchronous(): boolean {
    return (this.#in.getUint32(InAt.openFlags, true) & constants.O_DSYNC) !== 0;
  }

  /** A copy of what follows the header, for requests other than reads and writes. */
  get body(): Uint8Array {
    const length = this.#in.getUint32(InAt.length, true) - IN_HEADER_SIZE;
    return Buffer.concat([this.head.subarray(IN_HEADER_SIZE), this.data], length);
  }

  /** The memory for a transfer of `length` bytes, which `resolve` then reports. */
  buffersFor(length: number): RequestBuffers {
    if (length !== this.#buffers.length) this.#buffers = this.#memory.buffers.subrange(0, length);
    return this.#buffers;
  }

  /** Ends a read or write. */
  resolve(): void {
    const { length } = this.#buffers;
    if (this.opcode === Opcode.read) {
      this.#reply(0, this.data, length);
    } else {
      writeOutView.setUint32(0, length, true);
      this.succeed(writeOut);
    }
  }

  reject(error: unknown): void {
    this.#listener.onFailure(this, error);
  }

  succeed(body?: Uint8Array): void {
    this.#reply(0, body ?? this.data, body?.length ?? 0);
  }

  fail(errno: number): void {
    this.#reply(-errno, this.data, 0);
  }

  #reply(error: number, data: Uint8Array, dataLength: number): void {
    const out = this.#out;
    out.setUint32(OutAt.length, OUT_HEADER_SIZE + dataLength, true);
    out.setInt32(OutAt.error, error, true);
    out.setInt32(OutAt.unique, this.#in.getInt32(InAt.unique, true), true);
    out.setInt32(OutAt.unique + 4, this.#in.getInt32(InAt.unique + 4, true), true);
    this.#listener.reply(this, data, dataLength);
  }
}
