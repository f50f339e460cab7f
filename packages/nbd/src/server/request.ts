import { type Completion, RequestRecord } from "@guestio/disk";
import type { BounceBuffer, Piece } from "@guestio/guestmem";
import { u16, u32 } from "../payload.ts";
import {
  Chunk,
  ChunkAt,
  extentDescriptor,
  getU64,
  HeaderSize,
  LAST_CHUNK,
  Magic,
  ReplyAt,
  RequestAt,
} from "../protocol.ts";
import { NO_PIECES, pieceOf } from "../transport/pieces.ts";
import type { Message } from "../transport/writer.ts";
import { contextId, type Descriptor } from "./contexts.ts";

export interface RequestListener {
  onSuccess(request: ServerRequest): void;
  onFailure(request: ServerRequest, thrown: unknown): void;
  onReplySent(request: ServerRequest): void;
}

/** A client's request, from its header until its reply has left. The record then serves the next. */
export class ServerRequest implements Completion, Message {
  command = 0;
  flags = 0;
  /** It is rounded above 2^53, and still beyond any disk afterwards. */
  offset = 0;
  length = 0;
  /** The memory of a read or write. */
  buffer: BounceBuffer | undefined;
  readonly record = new RequestRecord();
  header: Piece;
  payload = NO_PIECES;
  next: Message | undefined;
  readonly #listener: RequestListener;
  /** The reply's header. The cookie and the offset go there as they come, so neither becomes a BigInt. */
  readonly #reply = new DataView(new ArrayBuffer(HeaderSize.dataChunk));
  readonly #simpleHeader = this.#headerOf(HeaderSize.simpleReply);
  readonly #chunkHeader = this.#headerOf(HeaderSize.chunk);
  readonly #dataChunkHeader = this.#headerOf(HeaderSize.dataChunk);
  readonly #data: Piece[] = [];

  constructor(listener: RequestListener) {
    this.#listener = listener;
    this.header = this.#simpleHeader;
  }

  /** For messages. */
  get exactOffset(): bigint {
    return this.#reply.getBigUint64(ChunkAt.offset);
  }

  decode(view: DataView, at: number): void {
    this.flags = view.getUint16(at + RequestAt.flags);
    this.command = view.getUint16(at + RequestAt.command);
    this.offset = getU64(view, at + RequestAt.offset);
    this.length = view.getUint32(at + RequestAt.length);
    copy64(view, at + RequestAt.cookie, this.#reply, ReplyAt.cookie);
    copy64(view, at + RequestAt.offset, this.#reply, ChunkAt.offset);
  }

  resolve(): void {
    this.#listener.onSuccess(this);
  }

  reject(error: unknown): void {
    this.#listener.onFailure(this, error);
  }

  onSent(): void {
    this.#listener.onReplySent(this);
  }

  setSimpleReply(error: number, data?: Piece): void {
    this.#reply.setUint32(ReplyAt.magic, Magic.simpleReply);
    this.#reply.setUint32(ReplyAt.error, error);
    this.#setParts(this.#simpleHeader, data);
  }

  /** All of a read's data in one chunk. */
  setDataChunk(data: Piece): void {
    this.#setLastChunk(Chunk.data, this.#dataChunkHeader, data);
  }

  setEmptyChunk(): void {
    this.#setLastChunk(Chunk.none, this.#chunkHeader, undefined);
  }

  setErrorChunk(error: number, message: string): void {
    const payload = Buffer.concat([u32(error), u16(Buffer.byteLength(message)), Buffer.from(message)]);
    this.#setLastChunk(Chunk.error, this.#chunkHeader, pieceOf(payload));
  }

  /** One chunk for each of the contexts that were chosen. */
  setStatusChunks(statuses: readonly (readonly Descriptor[])[]): void {
    const chunks = statuses.map((descriptors, index) => {
      const payload = Buffer.concat([u32(contextId(index)), ...descriptors.map((one) => extentDescriptor.encode(one))]);
      this.#setLastChunk(Chunk.blockStatus, this.#chunkHeader, pieceOf(payload));
      if (index < statuses.length - 1) this.#reply.setUint16(ChunkAt.flags, 0);
      return Buffer.concat([this.#chunkHeader.bytes, payload]);
    });
    this.#setParts(pieceOf(Buffer.concat(chunks)), undefined);
  }

  #setLastChunk(type: number, header: Piece, data: Piece | undefined): void {
    this.#reply.setUint32(ReplyAt.magic, Magic.chunk);
    this.#reply.setUint16(ChunkAt.flags, LAST_CHUNK);
    this.#reply.setUint16(ChunkAt.type, type);
    this.#reply.setUint32(ChunkAt.length, header.length - HeaderSize.chunk + (data?.length ?? 0));
    this.#setParts(header, data);
  }

  #setParts(header: Piece, data: Piece | undefined): void {
    this.header = header;
    if (data) this.#data[0] = data;
    this.payload = data ? this.#data : NO_PIECES;
  }

  #headerOf(length: number): Piece {
    return pieceOf(Buffer.from(this.#reply.buffer, 0, length));
  }
}

function copy64(from: DataView, fromAt: number, to: DataView, toAt: number): void {
  to.setInt32(toAt, from.getInt32(fromAt));
  to.setInt32(toAt + 4, from.getInt32(fromAt + 4));
}
