import { addon, checked } from "./addon.ts";
import { type IoVector, MAX_VECTORS } from "./ring.ts";
import { closeDescriptor, hasHungUp } from "./socket.ts";
import { Watch } from "./watch.ts";

type Transfer = (fd: number, table: Uint8Array, count: number) => number;

interface StreamCalls {
  streamSend: Transfer;
  streamReceive: Transfer;
  streamDuplicate(fd: number): number;
  streamSetSendBuffer(fd: number, size: number): number;
  streamEnd(fd: number): number;
}

/** Pairs of address and length. A call is done with them when it returns, so all sockets of a thread share them. */
const table = new Float64Array(2 * MAX_VECTORS);
const tableBytes = new Uint8Array(table.buffer);

/** Returns how many vectors went into the table. */
function fillTable(vectors: readonly IoVector[], first: number, end: number, skip: number): number {
  const count = Math.min(end - first, MAX_VECTORS);
  for (let index = 0; index < count; index++) {
    const { hostAddress, length } = vectors[first + index] as IoVector;
    const start = index === 0 ? skip : 0;
    table[2 * index] = hostAddress + start;
    table[2 * index + 1] = length - start;
  }
  return count;
}

/**
 * A connected Unix or TCP socket that moves bytes straight to and from memory, and never blocks. A transfer takes the
 * vectors from `first` up to `end`, less the first `skip` bytes, and returns a byte count or a negative errno.
 */
export class StreamSocket {
  readonly #calls = addon<StreamCalls>();
  readonly #send = this.#calls.streamSend;
  readonly #receive = this.#calls.streamReceive;
  readonly #watch: Watch;
  /** It is -1 after `close`, so that a late call cannot reach whatever has the number by then. */
  #fd: number;

  /** Takes a descriptor of its own for the socket behind `fd`, which stays the caller's to close. */
  constructor(fd: number, onReady: (events: number) => void) {
    this.#fd = checked(this.#calls.streamDuplicate(fd), `cannot duplicate descriptor ${fd}`);
    try {
      this.#watch = new Watch(this.#fd, onReady, true);
    } catch (thrown) {
      closeDescriptor(this.#fd);
      throw thrown;
    }
  }

  get hasHungUp(): boolean {
    return hasHungUp(this.#fd);
  }

  send(vectors: readonly IoVector[], first: number, end: number, skip: number): number {
    return this.#send(this.#fd, tableBytes, fillTable(vectors, first, end, skip));
  }

  /** Returns 0 once the peer has ended its side. */
  receive(vectors: readonly IoVector[], first: number, end: number, skip: number): number {
    return this.#receive(this.#fd, tableBytes, fillTable(vectors, first, end, skip));
  }

  /** Sets the events for which `onReady` is called. At first that is `READABLE`. */
  waitFor(events: number): void {
    this.#watch.waitFor(events);
  }

  keepAlive(keep: boolean): void {
    this.#watch.keepAlive(keep);
  }

  /** Asks for `SO_SNDBUF`. The kernel caps the size at `net.core.wmem_max` and then doubles it. */
  setSendBuffer(size: number): void {
    this.#calls.streamSetSendBuffer(this.#fd, size);
  }

  /** Tells the peer that nothing more will be sent. */
  end(): void {
    this.#calls.streamEnd(this.#fd);
  }

  close(): void {
    this.#fd = -1;
    this.#watch.close();
  }
}
