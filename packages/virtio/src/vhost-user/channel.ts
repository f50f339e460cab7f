import {
  closeDescriptor,
  type DescriptorWatch,
  hasHungUp,
  MAX_DESCRIPTORS,
  receiveFrom,
  sendTo,
  watchDescriptor,
} from "@guestio/native";
import { protocolError } from "../errors.ts";
import { messageHeader, VERSION, VERSION_MASK } from "./protocol.ts";

export interface Message {
  readonly request: number;
  readonly flags: number;
  readonly payload: Uint8Array;
  /** The receiver's to close. */
  readonly descriptors: number[];
}

/** As in QEMU and rust-vmm, and well above any message that we take. */
const MAX_PAYLOAD = 4096;

export function closeAll(descriptors: number[]): void {
  for (const fd of descriptors.splice(0)) closeDescriptor(fd);
}

/** vhost-user messages over a connected socket, which it owns. */
export class Channel {
  #fd: number | undefined;
  #isReceiving = true;
  #waiting: { watch: DescriptorWatch; wake: () => void } | undefined;

  constructor(fd: number) {
    this.#fd = fd;
  }

  get isOpen(): boolean {
    return this.#fd !== undefined && !hasHungUp(this.#fd);
  }

  /** Messages are small and each is awaited, so a socket without room has a peer that is not listening. */
  send(request: number, flags: number, payload: Uint8Array, descriptors: readonly number[] = []): void {
    if (this.#fd === undefined) throw protocolError("the connection is closed");
    const header = messageHeader.encode({ request, flags: flags | VERSION, size: payload.length });
    const bytes = Buffer.concat([header, payload]);
    if (sendTo(this.#fd, bytes, descriptors) < bytes.length) throw protocolError("the peer does not read its messages");
  }

  /** The next message, or undefined once either end has closed. One call at a time. */
  async receive({ keepAlive = true } = {}): Promise<Message | undefined> {
    const descriptors: number[] = [];
    try {
      // Even if a message is there already, so that a flood of them starves nothing.
      await this.#readable(keepAlive);
      const start = await this.#read(messageHeader.size, descriptors, keepAlive);
      if (!start) return undefined;
      const { request, flags, size } = messageHeader.decode(start);
      if ((flags & VERSION_MASK) !== VERSION)
        throw protocolError(`a message has version ${flags & VERSION_MASK}, not 1`);
      if (size > MAX_PAYLOAD) throw protocolError(`a message of ${size} bytes is longer than ${MAX_PAYLOAD}`);
      const payload = await this.#read(size, descriptors, keepAlive);
      return payload && { request, flags, payload, descriptors: descriptors.splice(0) };
    } finally {
      closeAll(descriptors);
    }
  }

  /** From here on `receive` gives undefined, but messages can still be sent. */
  stopReceiving(): void {
    this.#isReceiving = false;
    this.#wake();
  }

  close(): void {
    this.stopReceiving();
    if (this.#fd !== undefined) closeDescriptor(this.#fd);
    this.#fd = undefined;
  }

  async #read(length: number, descriptors: number[], keepAlive: boolean): Promise<Uint8Array | undefined> {
    const bytes = new Uint8Array(length);
    for (let done = 0; done < length; ) {
      const received = this.#isReceiving ? receiveFrom(this.#fd as number, bytes.subarray(done), descriptors) : 0;
      if (received === 0) return undefined;
      if (descriptors.length > MAX_DESCRIPTORS)
        throw protocolError(`a message has over ${MAX_DESCRIPTORS} descriptors`);
      if (received === undefined) await this.#readable(keepAlive);
      else done += received;
    }
    return bytes;
  }

  #readable(keepAlive: boolean): Promise<void> {
    return new Promise((wake) => {
      if (!this.#isReceiving) return wake();
      this.#waiting = { watch: watchDescriptor(this.#fd as number, () => this.#wake()), wake };
      this.#waiting.watch.keepAlive(keepAlive);
    });
  }

  #wake(): void {
    this.#waiting?.watch.close();
    this.#waiting?.wake();
    this.#waiting = undefined;
  }
}
