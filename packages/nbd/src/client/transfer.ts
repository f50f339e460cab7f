import type { Completion, ReadRequest, WriteRequest } from "@guestio/disk";
import type { LockedRange, Piece, RequestBuffers } from "@guestio/guestmem";
import { isDisconnection } from "../errors.ts";
import { Command } from "../protocol.ts";
import { pieceOf } from "../transport/pieces.ts";
import type { ClientConnection } from "./connection.ts";
import type { ClientRequest } from "./exchange.ts";
import type { Link } from "./link.ts";

/** Views of unshared memory can be emptied before they are sent, as when a WebAssembly memory grows. */
const isShared = (piece: Piece) => piece.bytes.buffer instanceof SharedArrayBuffer;

/** A read or write, over as many connections as it takes. The record then serves the next. */
export class Transfer implements ClientRequest, Completion {
  command = 0;
  flags = 0;
  offset = 0;
  length = 0;
  payload: readonly Piece[] | undefined;
  into: RequestBuffers | undefined;
  readonly #link: Link;
  readonly #onEnd: (transfer: Transfer, succeededOn: ClientConnection | undefined) => void;
  #locked: LockedRange | undefined;
  #connection: ClientConnection | undefined;
  #completion: Completion | undefined;

  /** `onEnd` is called before the request's completion. */
  constructor(link: Link, onEnd: (transfer: Transfer, succeededOn: ClientConnection | undefined) => void) {
    this.#link = link;
    this.#onEnd = onEnd;
  }

  start({ kind, offset, buffers }: ReadRequest | WriteRequest, flags: number, completion: Completion): void {
    if (kind === "write") this.payload = this.#payloadOf(buffers);
    else this.into = buffers;
    this.command = kind === "write" ? Command.write : Command.read;
    this.flags = flags;
    this.offset = offset;
    this.length = buffers.length;
    this.#completion = completion;
    this.#connection = this.#link.connection;
    if (this.#connection.isAlive) this.#connection.start(this, this);
    else this.#follow(this.#link.send(this));
  }

  resolve(): void {
    this.#end(this.#connection, undefined);
  }

  reject(error: unknown): void {
    if (isDisconnection(error)) this.#follow(this.#link.sendAgain(this, error));
    else this.#end(undefined, error);
  }

  #payloadOf(buffers: RequestBuffers): readonly Piece[] {
    const locked = buffers.tryLock(false);
    if (locked?.pieces.every(isShared)) {
      this.#locked = locked;
      return locked.pieces;
    }
    locked?.unlock();
    const copy = Buffer.allocUnsafe(buffers.length);
    buffers.readAt(0, copy);
    this.#link.copies.bytesBounced += copy.length;
    return [pieceOf(copy)];
  }

  #follow(sending: Promise<ClientConnection>): void {
    sending.then(
      (connection) => this.#end(connection, undefined),
      (error) => this.#end(undefined, error),
    );
  }

  #end(succeededOn: ClientConnection | undefined, error: unknown): void {
    const locked = this.#locked;
    const completion = this.#completion as Completion;
    this.payload = this.into = this.#locked = this.#connection = this.#completion = undefined;
    this.#onEnd(this, succeededOn);
    try {
      locked?.unlock();
    } catch (thrown) {
      completion.reject(thrown);
      return;
    }
    if (succeededOn) completion.resolve();
    else completion.reject(error);
  }
}
