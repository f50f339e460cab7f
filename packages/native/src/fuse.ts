import { addon, checked } from "./addon.ts";
import { closeDescriptor } from "./socket.ts";
import { READABLE, Watch } from "./watch.ts";

interface FuseCalls {
  fuseOpen(): number;
  fuseMount(source: string, path: string, type: string, options: string, readOnly: number): number;
  fuseUnmount(path: string): number;
  fuseReceive(fd: number, head: Uint8Array, data: Uint8Array): number;
  fuseSend(fd: number, head: Uint8Array, data: Uint8Array, dataLength: number): number;
  fuseSocketPair(ends: Uint8Array): number;
}

const calls = addon<FuseCalls>;

/** Mounts a FUSE file system with the type `fuse.NAME`, and gives the descriptor of its connection. */
export function mountFuse(name: string, path: string, options: readonly string[], readOnly: boolean): number {
  const fd = checked(calls().fuseOpen(), "cannot open /dev/fuse");
  const result = calls().fuseMount(name, path, `fuse.${name}`, [`fd=${fd}`, ...options].join(), Number(readOnly));
  if (result < 0) closeDescriptor(fd);
  checked(result, "the kernel refused the mount");
  return fd;
}

/** Takes a mount out of the tree at once, even if it is in use. */
export function detachMount(path: string): void {
  checked(calls().fuseUnmount(path), `cannot unmount ${path}`);
}

/** Two connected Unix sockets, over which `fusermount3` can send a descriptor. */
export function socketPair(): [number, number] {
  const ends = new Int32Array(2);
  checked(calls().fuseSocketPair(new Uint8Array(ends.buffer)), "cannot make a pair of sockets");
  return [ends[0] as number, ends[1] as number];
}

/** The connection of a FUSE mount. A transfer moves one whole message, and returns its length or a negative errno. */
export class FuseDevice {
  readonly #receive = calls().fuseReceive;
  readonly #send = calls().fuseSend;
  readonly #watch: Watch;
  /** It is -1 after `close`, so that a late call cannot reach whatever has the number by then. */
  #fd: number;

  /** Takes over `fd`, and makes it non-blocking. */
  constructor(fd: number, onReadable: () => void) {
    this.#fd = fd;
    try {
      this.#watch = new Watch(fd, onReadable, true);
    } catch (thrown) {
      closeDescriptor(fd);
      throw thrown;
    }
  }

  /** Fills `head` first, and then `data`. */
  receive(head: Uint8Array, data: Uint8Array): number {
    return this.#receive(this.#fd, head, data);
  }

  send(head: Uint8Array, data: Uint8Array, dataLength: number): number {
    return this.#send(this.#fd, head, data, dataLength);
  }

  /** Sets whether `onReadable` is called. At first it is. */
  listen(isWanted: boolean): void {
    this.#watch.waitFor(isWanted ? READABLE : 0);
  }

  /** The kernel then fails every request of the mount, those that wait included. */
  close(): void {
    this.#fd = -1;
    this.#watch.close();
  }
}
