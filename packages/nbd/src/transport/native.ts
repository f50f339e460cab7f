import { constants } from "node:os";
import { startTurn } from "@guestio/disk";
import { READABLE, StreamSocket, systemError, WRITABLE } from "@guestio/native";
import type { NbdError } from "../errors.ts";
import type { PieceList } from "./pieces.ts";
import { broken, hungUp, type Transport } from "./transport.ts";

const WOULD_BLOCK = -constants.errno.EAGAIN;
/** A Unix socket's buffer does not grow by itself, as TCP's does, and with the usual one a long message stalls often. */
const UNIX_SEND_BUFFER = 448 * 1024;

/** Has the kernel move bytes straight between the socket and the memory of requests. It needs the addon. */
export class NativeTransport implements Transport {
  readonly copiesInput = false;
  onReadable = (): void => {};
  onSent = (): void => {};
  onClose = (): void => {};
  readonly #socket: StreamSocket;
  #awaitsInput = false;
  /** What the socket had no room for. */
  #unsent: PieceList | undefined;
  #closeReason: NbdError | undefined;

  /** `fd` stays the caller's to close. */
  constructor(fd: number, isUnix: boolean) {
    this.#socket = new StreamSocket(fd, (events) => this.#onReady(events));
    if (isUnix) this.#socket.setSendBuffer(UNIX_SEND_BUFFER);
  }

  get isClosed(): boolean {
    return this.#closeReason !== undefined;
  }

  get hasPeerEnded(): boolean {
    return this.#socket.hasHungUp;
  }

  receive({ pieces, first, end, skip }: PieceList): number {
    if (this.#closeReason) throw this.#closeReason;
    const result = this.#socket.receive(pieces, first, end, skip);
    if (result > 0) return result;
    if (result === 0) throw hungUp();
    if (result !== WOULD_BLOCK) throw this.#closeFor(broken(systemError(result, "cannot receive")));
    this.#awaitsInput = true;
    this.#updateWatch();
    return 0;
  }

  send(from: PieceList): boolean {
    while (!from.isEmpty && !this.#closeReason) {
      const result = this.#socket.send(from.pieces, from.first, from.end, from.skip);
      if (result === WOULD_BLOCK) {
        this.#unsent = from;
        this.#updateWatch();
        return false;
      }
      if (result < 0) this.#closeFor(broken(systemError(result, "cannot send")));
      else from.advance(result);
    }
    return true;
  }

  keepAlive(keep: boolean): void {
    this.#socket.keepAlive(keep);
  }

  end(): void {
    this.#socket.end();
  }

  close(): void {
    this.#closeFor(hungUp());
  }

  #closeFor(reason: NbdError): NbdError {
    if (this.#closeReason) return this.#closeReason;
    this.#closeReason = reason;
    this.#socket.close();
    this.onClose();
    // Whoever waits must find out.
    this.#wake(READABLE | WRITABLE);
    return reason;
  }

  #onReady(events: number): void {
    // Changing the watch costs system calls, so an event stays on until it comes while nobody waits for it.
    if (events & ~this.#awaited) this.#updateWatch();
    startTurn();
    this.#wake(events);
  }

  #wake(events: number): void {
    const unsent = this.#unsent;
    if (events & WRITABLE && unsent) {
      this.#unsent = undefined;
      if (this.send(unsent)) this.onSent();
    }
    if (events & READABLE && this.#awaitsInput) {
      this.#awaitsInput = false;
      this.onReadable();
    }
  }

  get #awaited(): number {
    return (this.#awaitsInput ? READABLE : 0) | (this.#unsent ? WRITABLE : 0);
  }

  #updateWatch(): void {
    this.#socket.waitFor(this.#awaited);
  }
}
