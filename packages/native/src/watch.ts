import { addon, checked } from "./addon.ts";

interface WatchCalls {
  watchStart(fd: number, onReady: (eventsOrError: number) => void, ownsDescriptor: number): number;
  watchEvents(watch: number, events: number): void;
  watchKeepAlive(watch: number, keep: number): void;
  watchClose(watch: number): void;
}

/** The events of a descriptor, as libuv numbers them. */
export const READABLE = 1;
export const WRITABLE = 2;

export interface DescriptorWatch {
  /** Whether the watch keeps the process from ending. At first it does. */
  keepAlive(keep: boolean): void;
  /** Stops the calls. A descriptor that the watch does not own stays open, and may be closed from here on. */
  close(): void;
}

/** Calls `onReady` on each turn of the event loop in which `fd` has an event that is waited for: at first, `READABLE`. */
export class Watch implements DescriptorWatch {
  readonly #calls = addon<WatchCalls>();
  #watch: number | undefined;
  #events = READABLE;
  #keepsAlive = true;

  /** A descriptor that the watch owns is closed with it, also when its thread is terminated. */
  constructor(fd: number, onReady: (events: number) => void, ownsDescriptor: boolean) {
    const report = (eventsOrError: number) => {
      // After an error libuv waits for nothing. Whichever call comes next on the descriptor learns the cause.
      if (eventsOrError < 0) this.#events = 0;
      onReady(eventsOrError < 0 ? READABLE | WRITABLE : eventsOrError);
    };
    this.#watch = checked(this.#calls.watchStart(fd, report, Number(ownsDescriptor)), `watch descriptor ${fd}`);
  }

  /** Sets the events to wait for. A change costs two system calls. */
  waitFor(events: number): void {
    if (this.#watch !== undefined && events !== this.#events) this.#calls.watchEvents(this.#watch, events);
    this.#events = events;
  }

  keepAlive(keep: boolean): void {
    if (this.#watch !== undefined && keep !== this.#keepsAlive) this.#calls.watchKeepAlive(this.#watch, Number(keep));
    this.#keepsAlive = keep;
  }

  close(): void {
    if (this.#watch !== undefined) this.#calls.watchClose(this.#watch);
    this.#watch = undefined;
  }
}

/** Calls `onReadable` on each turn of the event loop in which `fd` is readable. It makes `fd` non-blocking. */
export function watchDescriptor(fd: number, onReadable: () => void): DescriptorWatch {
  return new Watch(fd, () => onReadable(), false);
}
