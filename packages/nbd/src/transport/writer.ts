import { nextTick } from "node:process";
import type { Piece } from "@guestio/guestmem";
import { NO_PIECES, PieceList, pieceOf } from "./pieces.ts";
import type { Transport } from "./transport.ts";

/** Messages are gathered up to this number or length. More would save few calls, and keep the peer waiting for work. */
const GATHERED_MESSAGES = 8;
const GATHERED_BYTES = 64 * 1024;
/** Messages are given back a batch at a time, so a batch takes no further one once it is this long. */
const BATCH_BYTES = 256 * 1024;

/** Its memory belongs to the writer until `onSent`, which is called for a broken connection too. */
export interface Message {
  readonly header: Piece;
  readonly payload: readonly Piece[];
  /** The writer's link to the message that follows. */
  next: Message | undefined;
  onSent(): void;
}

/** Sends messages in order, several with one system call. None waits beyond the current tick for others to join it. */
export class SocketWriter {
  readonly #transport: Transport;
  readonly #pieces = new PieceList();
  /** The queue. Its first `#batchSize` messages are with the transport. */
  #first: Message | undefined;
  #last: Message | undefined;
  #batchSize = 0;
  #gatheredMessages = 0;
  #gatheredBytes = 0;
  #isFlushDue = false;

  constructor(transport: Transport) {
    this.#transport = transport;
    transport.onSent = this.#onSent.bind(this);
  }

  #onSent(): void {
    this.#endBatch();
    this.flush();
  }

  /** `onSent` may be called before this returns. */
  send(message: Message): void {
    message.next = undefined;
    if (this.#last) this.#last.next = message;
    else this.#first = message;
    this.#last = message;
    for (const piece of message.payload) this.#gatheredBytes += piece.length;
    if (++this.#gatheredMessages >= GATHERED_MESSAGES || this.#gatheredBytes >= GATHERED_BYTES) {
      this.flush();
    } else if (!this.#isFlushDue) {
      this.#isFlushDue = true;
      nextTick(this.#flushLate);
    }
  }

  /** Waiting for each message keeps a peer that does not read from piling them up. */
  sendAndWait(...parts: Uint8Array[]): Promise<void> {
    const header = pieceOf(Buffer.concat(parts));
    return new Promise((onSent) => this.send({ header, payload: NO_PIECES, next: undefined, onSent }));
  }

  /** Sends what has been gathered, as far as the transport has room. */
  flush(): void {
    while (this.#batchSize === 0 && this.#first) {
      this.#beginBatch();
      if (this.#transport.send(this.#pieces)) this.#endBatch();
    }
  }

  readonly #flushLate = (): void => {
    this.#isFlushDue = false;
    this.flush();
  };

  #beginBatch(): void {
    let length = 0;
    for (let message = this.#first; message && length < BATCH_BYTES; message = message.next) {
      length += this.#pieces.push(message.header);
      for (const piece of message.payload) length += this.#pieces.push(piece);
      this.#batchSize++;
    }
    this.#gatheredMessages = 0;
    this.#gatheredBytes = 0;
  }

  /** The batch counts until its last `onSent` has returned, so messages that these send only join the queue. */
  #endBatch(): void {
    this.#pieces.clear();
    for (; this.#batchSize > 0; this.#batchSize--) {
      const message = this.#first as Message;
      this.#first = message.next;
      if (!this.#first) this.#last = undefined;
      message.onSent();
    }
  }
}
