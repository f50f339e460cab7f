import { PageMaps } from "./page-maps.ts";

type Listener = (offset: number, length: number) => void;

const NO_LISTENERS: readonly Listener[] = [];

/** Passes on the writes to one buffer or unmapped backing. Every region over those bytes in this thread shares it. */
export class WriteTracker {
  /** False while there can be no log or callback. A write then checks nothing else. */
  isInUse = false;
  #maps: PageMaps | undefined;
  /** The list is replaced and never changed, so that a listener may remove itself. */
  #listeners = NO_LISTENERS;

  /** Made for the first log, or when the bytes go to another thread, which may open one at any time. */
  get maps(): PageMaps {
    this.#maps ??= new PageMaps();
    this.isInUse = true;
    return this.#maps;
  }

  /** Takes the maps that came in a handle, unless it already has others. */
  tryAdopt(buffer: ArrayBufferLike): boolean {
    this.#maps ??= new PageMaps(buffer);
    return this.maps.buffer === buffer;
  }

  /** Returns a function that removes the listener. */
  listen(listener: Listener): () => void {
    this.#listeners = [...this.#listeners, listener];
    this.isInUse = true;
    return () => {
      this.#listeners = this.#listeners.filter((other) => other !== listener);
      this.isInUse = this.#listeners.length > 0 || this.#maps !== undefined;
    };
  }

  report(offset: number, length: number): void {
    this.#maps?.mark(offset, length);
    if (this.#listeners.length > 0) tellAll(this.#listeners, offset, length);
  }
}

/** A listener that throws does not keep the write from the others. */
function tellAll(listeners: readonly Listener[], offset: number, length: number): void {
  let failure: unknown;
  for (let index = 0; index < listeners.length; index++) {
    try {
      (listeners[index] as Listener)(offset, length);
    } catch (error) {
      failure ??= error;
    }
  }
  if (failure !== undefined) throw failure;
}

const trackers = new WeakMap<object, WriteTracker>();

/** The tracker of a buffer or an unmapped backing. A `WebAssembly.Memory` keeps one through all of its buffers. */
export function trackerOf(store: object, growable?: object): WriteTracker {
  if (growable !== undefined) {
    const tracker = trackers.get(growable) ?? trackerOf(store);
    trackers.set(growable, tracker).set(store, tracker);
    return tracker;
  }
  let tracker = trackers.get(store);
  if (tracker === undefined) {
    tracker = new WriteTracker();
    trackers.set(store, tracker);
  }
  return tracker;
}

/** The tracker of a buffer that came in a handle, along with its maps. */
export function trackerFromHandle(buffer: ArrayBufferLike, maps: ArrayBufferLike): WriteTracker {
  const known = trackerOf(buffer);
  if (known.tryAdopt(maps)) return known;
  const tracker = new WriteTracker();
  tracker.tryAdopt(maps);
  return tracker;
}
