import type { Socket } from "node:net";
import { nextTick } from "node:process";

/** Sends messages on a socket. All that are sent in one turn of the event loop share a system call. */
export class SocketWriter {
  readonly #socket: Socket;
  #parts: Uint8Array[] = [];
  #whenSent: (() => void)[] = [];

  constructor(socket: Socket) {
    this.#socket = socket;
  }

  /** The parts belong to the socket until `whenSent` is called, which it is for a broken connection too. */
  send(parts: readonly Uint8Array[], whenSent: () => void): void {
    for (const part of parts) this.#parts.push(part);
    if (this.#whenSent.push(whenSent) === 1) nextTick(this.#flush);
  }

  /** Waiting for each message keeps a peer that does not read from piling them up. */
  sendAndWait(...parts: Uint8Array[]): Promise<void> {
    return new Promise((resolve) => this.send(parts, resolve));
  }

  readonly #flush = (): void => {
    const [parts, whenSent] = [this.#parts, this.#whenSent];
    [this.#parts, this.#whenSent] = [[], []];
    const sent = () => {
      for (const callback of whenSent) callback();
    };
    const last = parts.pop();
    if (!last || !this.#socket.writable) {
      sent();
      return;
    }
    this.#socket.cork();
    for (const part of parts) this.#socket.write(part);
    this.#socket.write(last, sent);
    this.#socket.uncork();
  };
}
