import type { Socket } from "node:net";
import type { RequestBuffers } from "@guestio/guestmem";
import type { Layout } from "@guestio/layout";
import { NbdError } from "./errors.ts";

/** The socket is paused while this much waits to be read, or this many chunks: each costs more than its bytes. */
const MAX_QUEUED_BYTES = 256 * 1024;
const MAX_QUEUED_CHUNKS = 1024;

/** Cuts a socket's stream into messages, for one reader at a time. What arrived before the end can still be read. */
export class SocketReader {
  readonly #socket: Socket;
  readonly #chunks: Uint8Array[] = [];
  /** Where the unread part of the first chunk starts. */
  #position = 0;
  #queuedBytes = 0;
  #isPaused = false;
  #end: NbdError | undefined;
  #wake: (() => void) | undefined;

  constructor(socket: Socket) {
    this.#socket = socket;
    const hungUp = () => this.#finish(new NbdError("NBD_DISCONNECTED", "the other side hung up"));
    socket
      .on("data", (chunk) => this.#receive(chunk))
      .on("error", (cause) => this.#finish(new NbdError("NBD_DISCONNECTED", cause.message, { cause })))
      .on("end", hungUp)
      .on("close", hungUp);
  }

  /** The next struct, if it is here in one piece. This spares the busy path a promise and a view. */
  tryDecode<Value>(layout: Layout<Value>): Value | undefined {
    const chunk = this.#chunkWith(layout.size);
    if (!chunk) return undefined;
    const value = layout.decode(chunk, this.#position);
    this.#pass(chunk, layout.size);
    return value;
  }

  /** The next `length` bytes, if they are here in one piece. */
  take(length: number): Uint8Array | undefined {
    const chunk = this.#chunkWith(length);
    return chunk && this.#cut(chunk, length);
  }

  /** The next `length` bytes. The caller has bounded `length`. */
  async read(length: number): Promise<Uint8Array> {
    if (length > 0 && this.#chunks.length === 0) await this.#arrival();
    const whole = this.take(length);
    if (whole) return whole;
    const joined = new Uint8Array(length);
    await this.consume(length, (offset, part) => joined.set(part, offset));
    return joined;
  }

  /** Fills `buffers`, if their bytes are here in one piece. */
  tryReadInto(buffers: RequestBuffers): boolean {
    const bytes = this.take(buffers.length);
    if (bytes) buffers.writeAt(0, bytes);
    return bytes !== undefined;
  }

  readInto(buffers: RequestBuffers): Promise<void> {
    return this.consume(buffers.length, (offset, part) => buffers.writeAt(offset, part));
  }

  skip(length: number): Promise<void> {
    return this.consume(length, () => {});
  }

  /** Drops what is queued and all that is still to come. Reads fail with `reason` from now on. */
  stop(reason: NbdError): void {
    this.#chunks.length = 0;
    this.#finish(reason);
    this.#socket.resume();
  }

  /** Gives `use` the next `length` bytes, in the parts in which they arrive. */
  async consume(length: number, use: (offset: number, part: Uint8Array) => void): Promise<void> {
    for (let offset = 0; offset < length; ) {
      const chunk = this.#chunks[0];
      if (!chunk) {
        await this.#arrival();
        continue;
      }
      const part = this.#cut(chunk, Math.min(length - offset, chunk.length - this.#position));
      use(offset, part);
      offset += part.length;
    }
  }

  #chunkWith(length: number): Uint8Array | undefined {
    const chunk = this.#chunks[0];
    return chunk && chunk.length - this.#position >= length ? chunk : undefined;
  }

  #cut(chunk: Uint8Array, length: number): Uint8Array {
    const part = new Uint8Array(chunk.buffer, chunk.byteOffset + this.#position, length);
    this.#pass(chunk, length);
    return part;
  }

  #pass(chunk: Uint8Array, length: number): void {
    this.#position += length;
    this.#queuedBytes -= length;
    if (this.#position === chunk.length) {
      this.#chunks.shift();
      this.#position = 0;
    }
  }

  #arrival(): Promise<void> {
    if (this.#end) return Promise.reject(this.#end);
    if (this.#isPaused) {
      this.#isPaused = false;
      this.#socket.resume();
    }
    return new Promise((resolve) => {
      this.#wake = resolve;
    });
  }

  #receive(chunk: Uint8Array): void {
    if (this.#end) return;
    this.#queuedBytes += chunk.length;
    if (this.#chunks.push(chunk) >= MAX_QUEUED_CHUNKS || this.#queuedBytes >= MAX_QUEUED_BYTES) {
      this.#isPaused = true;
      this.#socket.pause();
    }
    this.#wakeReader();
  }

  #finish(reason: NbdError): void {
    this.#end ??= reason;
    this.#wakeReader();
  }

  #wakeReader(): void {
    this.#wake?.();
    this.#wake = undefined;
  }
}
