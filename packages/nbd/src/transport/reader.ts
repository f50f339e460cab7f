import { soon, startTurn, yieldIfDue } from "@guestio/disk";
import type { LockedRange, RequestBuffers } from "@guestio/guestmem";
import { hostAddressOf } from "@guestio/native";
import { NbdError } from "../errors.ts";
import { PieceList } from "./pieces.ts";
import type { Transport } from "./transport.ts";

/** It holds the longest option, or a deep queue of short writes. */
const BUFFER_SIZE = 128 * 1024;
/** That of a request, and that of a chunk of data with its offset. */
const LONGEST_HEADER = 28;
/** From this length on, copying a payload costs more than the system call that receives it in place. */
export const LONG_PAYLOAD = 16 * 1024;

/** What follows a step of reading: another at once, after other work that is due, when input arrives, when the promise resolves, or none. */
export type Step = "again" | "soon" | "needsInput" | "done" | Promise<void>;

/** Connections add to this the bytes of payload that they copy. */
export interface CopyCounter {
  bytesBounced: number;
}

/** Cuts a transport's bytes into headers and payloads, for one reader at a time. */
export class SocketReader {
  /** After `has`, the bytes are in here from `position` on. */
  readonly view: DataView;
  position = 0;
  /**
   * Whether to take all that has arrived in one call, though payloads that come along must then be copied.
   * If not, a call takes no more than the payload at hand and the next header.
   */
  readsAhead = false;
  /** How much of the payload at hand is still to come. */
  payloadLeft = 0;
  /** Why the payload's buffers could not be written, if so. The rest of it is then skipped. */
  payloadFailure: unknown;
  readonly #transport: Transport;
  readonly #copies: CopyCounter;
  readonly #bytes = Buffer.allocUnsafeSlow(BUFFER_SIZE);
  /** The start of the buffer, as far as the next call may fill it. */
  readonly #window = { hostAddress: hostAddressOf(this.#bytes), length: 0, bytes: this.#bytes };
  readonly #targets = new PieceList();
  #end = 0;
  #payload: RequestBuffers | undefined;
  #stopReason: NbdError | undefined;
  #resume: (() => void) | undefined;

  constructor(transport: Transport, copies: CopyCounter) {
    this.view = new DataView(this.#bytes.buffer, this.#bytes.byteOffset, BUFFER_SIZE);
    this.#transport = transport;
    this.#copies = copies;
    transport.onReadable = this.#wake.bind(this);
  }

  /** How many bytes can be read without asking the transport. */
  get buffered(): number {
    return this.#end - this.position;
  }

  /** Repeats `step` until it is done or throws. Other connections and timers get their turns in between. */
  run(step: () => Step): Promise<void> {
    return new Promise((resolve, reject) => {
      const resume = (): void => {
        try {
          let next: Step = "again";
          while (next === "again") {
            const nextTurn = yieldIfDue();
            if (nextTurn) return void nextTurn.then(resumeInOwnTurn);
            next = step();
          }
          if (next === "needsInput") this.#resume = resume;
          else if (next === "soon") soon(resume);
          else if (next === "done") resolve();
          else next.then(resume, reject);
        } catch (thrown) {
          reject(thrown);
        }
      };
      // Of the readers that wait for the same turn, the first would otherwise use it up each time.
      const resumeInOwnTurn = (): void => {
        startTurn();
        resume();
      };
      resume();
    });
  }

  /** Whether the next `length` bytes, at most 128 KiB, are here. It may change `position`. */
  has(length: number): boolean {
    if (this.#stopReason) throw this.#stopReason;
    while (this.buffered < length) {
      if (!this.#fill(Math.max(length, this.#readAhead))) return false;
    }
    return true;
  }

  pass(length: number): void {
    this.position += length;
  }

  /** A copy of the next `length` bytes, at most 128 KiB. */
  async read(length: number): Promise<Uint8Array> {
    await this.run(() => (this.has(length) ? "done" : "needsInput"));
    if (this.#stopReason) throw this.#stopReason;
    return this.#take(length).slice();
  }

  /** Has `continuePayload` put the next `length` bytes `into` buffers of that length, or without any skip them. */
  beginPayload(length: number, into: RequestBuffers | undefined): void {
    this.payloadLeft = length;
    this.payloadFailure = undefined;
    this.#payload = into;
  }

  /** Moves some of the payload. Returns false if it needs input. */
  continuePayload(): boolean {
    if (this.#stopReason) throw this.#stopReason;
    try {
      return this.#movePayload();
    } catch (thrown) {
      if (thrown instanceof NbdError) throw thrown;
      // Buffers that cannot be written, as a guest's may be, fail their request alone and not the connection.
      this.payloadFailure = thrown;
      this.#payload = undefined;
      return true;
    } finally {
      if (this.payloadLeft === 0) this.#payload = undefined;
    }
  }

  skip(length: number): Promise<void> {
    this.beginPayload(length, undefined);
    return this.run(() => {
      if (this.payloadLeft === 0) return "done";
      return this.continuePayload() ? "again" : "needsInput";
    });
  }

  /** Drops what has arrived and all that is still to come. Reads fail with `reason` from now on. */
  stop(reason: NbdError): void {
    if (this.#stopReason) return;
    this.#stopReason = reason;
    this.#wake();
    // A peer that is stuck in sending would never read its last replies. This ends when the transport does.
    this.run(() => {
      this.position = this.#end;
      return this.#fill(BUFFER_SIZE) ? "again" : "needsInput";
    }).catch(() => {});
  }

  /** Reading ahead saves system calls, which a transport with buffers of its own does not make. */
  get #readAhead(): number {
    return this.readsAhead && !this.#transport.copiesInput ? BUFFER_SIZE : LONGEST_HEADER;
  }

  #movePayload(): boolean {
    const into = this.#payload;
    if (this.buffered === 0) {
      // The lock lasts for one call, so a peer that stalls holds no memory, and none can go away under the kernel.
      const locked = into?.subrange(into.length - this.payloadLeft).tryLock(true);
      if (locked) return this.#receiveInPlace(locked);
      if (!this.#fill(BUFFER_SIZE)) return false;
    }
    const length = Math.min(this.buffered, this.payloadLeft);
    const part = this.#take(length);
    this.payloadLeft -= length;
    if (into) {
      into.writeAt(into.length - this.payloadLeft - length, part);
      this.#copies.bytesBounced += length;
    }
    return true;
  }

  #receiveInPlace(locked: LockedRange): boolean {
    try {
      for (const piece of locked.pieces) this.#targets.push(piece);
      this.#window.length = this.#readAhead;
      this.#targets.push(this.#window);
      const received = this.#transport.receive(this.#targets);
      const ofPayload = Math.min(received, this.payloadLeft);
      this.payloadLeft -= ofPayload;
      this.position = 0;
      this.#end = received - ofPayload;
      if (this.#transport.copiesInput) this.#copies.bytesBounced += ofPayload;
      return received > 0;
    } finally {
      this.#targets.clear();
      locked.unlock();
    }
  }

  /** Receives until at most `limit` bytes are buffered. Returns false if none came. */
  #fill(limit: number): boolean {
    const kept = this.buffered;
    if (kept > 0 && this.position > 0) this.#bytes.copyWithin(0, this.position, this.#end);
    this.position = 0;
    this.#end = kept;
    this.#window.length = limit;
    this.#targets.clear();
    this.#targets.push(this.#window);
    this.#targets.advance(kept);
    this.#end += this.#transport.receive(this.#targets);
    this.#targets.clear();
    return this.#end > kept;
  }

  #take(length: number): Uint8Array {
    this.position += length;
    return new Uint8Array(this.view.buffer, this.view.byteOffset + this.position - length, length);
  }

  #wake(): void {
    const resume = this.#resume;
    this.#resume = undefined;
    resume?.();
  }
}
