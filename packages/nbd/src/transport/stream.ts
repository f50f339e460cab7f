import type { Socket } from "node:net";
import type { Piece } from "@guestio/guestmem";
import { copyBytes } from "@guestio/native";
import { type NbdError, protocolError } from "../errors.ts";
import type { PieceList } from "./pieces.ts";
import { broken, hungUp, type Transport } from "./transport.ts";

/** The socket is paused while this much waits to be read, or this many chunks: each costs more than its bytes. */
const MAX_QUEUED_BYTES = 256 * 1024;
const MAX_QUEUED_CHUNKS = 1024;

/** Runs a TLS handshake on a socket, and gives the socket that carries the plaintext from then on. */
export type Secure = (socket: Socket) => Promise<Socket>;

/** Moves bytes through one of Node's sockets, which reads into buffers of its own. */
export class StreamTransport implements Transport {
  readonly copiesInput = true;
  onReadable = (): void => {};
  onSent = (): void => {};
  onClose = (): void => {};
  #socket: Socket;
  readonly #chunks: Uint8Array[] = [];
  /** Where the unread part of the first chunk starts. */
  #position = 0;
  #queuedBytes = 0;
  #end: NbdError | undefined;

  constructor(socket: Socket) {
    this.#socket = socket;
    this.#listen();
  }

  /**
   * Goes over to TLS. Whatever has arrived and was not asked for, here or in the caller's `buffered` bytes, is refused:
   * anyone on the way could have added it, and it would count as sent under TLS.
   */
  async startTls(secure: Secure, buffered: number): Promise<void> {
    const plain = this.#socket.pause().off("data", this.#queue);
    if (buffered + this.#queuedBytes + plain.readableLength > 0) throw protocolError("plaintext came after STARTTLS");
    if (this.#end || plain.destroyed) throw this.#end ?? hungUp();
    this.#socket = await secure(plain);
    this.#listen();
  }

  get isClosed(): boolean {
    return this.#socket.destroyed;
  }

  get hasPeerEnded(): boolean {
    return this.#end !== undefined;
  }

  receive(into: PieceList): number {
    let received = 0;
    for (let chunk = this.#chunks[0]; chunk && !into.isEmpty; chunk = this.#chunks[0]) {
      const piece = into.pieces[into.first] as Piece;
      const length = Math.min(piece.length - into.skip, chunk.length - this.#position);
      copyBytes(piece.bytes, into.skip, chunk, this.#position, length);
      into.advance(length);
      received += length;
      this.#position += length;
      if (this.#position < chunk.length) continue;
      this.#chunks.shift();
      this.#position = 0;
    }
    this.#queuedBytes -= received;
    if (received > 0) return received;
    if (this.#end) throw this.#end;
    this.#socket.resume();
    return 0;
  }

  send({ pieces, first, end }: PieceList): boolean {
    if (!this.#socket.writable) return true;
    this.#socket.cork();
    for (let index = first; index < end; index++) {
      this.#socket.write((pieces[index] as Piece).bytes, index === end - 1 ? this.#afterWrite : undefined);
    }
    this.#socket.uncork();
    return false;
  }

  keepAlive(keep: boolean): void {
    if (keep) this.#socket.ref();
    else this.#socket.unref();
  }

  end(): void {
    this.#socket.end();
  }

  close(): void {
    this.#socket.destroy();
  }

  /** Node calls this before it reports an error, and the requests that wait must not run in between. */
  readonly #afterWrite = (error?: Error | null): void => {
    if (error) this.#closeFor(broken(error));
    this.onSent();
  };

  #listen(): void {
    this.#socket
      .on("data", this.#queue)
      .on("end", () => this.#endInput(hungUp()))
      .on("error", (cause) => this.#closeFor(broken(cause)))
      .on("close", () => this.#closeFor(hungUp()))
      .resume();
  }

  readonly #queue = (chunk: Uint8Array): void => {
    this.#queuedBytes += chunk.length;
    if (this.#chunks.push(chunk) >= MAX_QUEUED_CHUNKS || this.#queuedBytes >= MAX_QUEUED_BYTES) this.#socket.pause();
    this.onReadable();
  };

  #closeFor(reason: NbdError): void {
    this.onClose();
    this.#endInput(reason);
  }

  #endInput(reason: NbdError): void {
    this.#end ??= reason;
    this.onReadable();
  }
}
