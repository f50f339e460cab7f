import {
  type Completion,
  type DiscardRequest,
  Disk,
  type DiskFeature,
  type DiskRequest,
  dirtyBitmapsOf,
  featuresOf,
  forward,
  type WriteRequest,
  type WriteZeroesRequest,
} from "@guestio/disk";

export type Change = WriteRequest | WriteZeroesRequest | DiscardRequest;

/** A copy that has to know of the guest's changes. It passes each on to the disk itself. */
export interface ChangeWatcher {
  start(change: Change, completion: Completion): void;
}

/** A disk that stands for another, which can be exchanged. It keeps the promises that the first one made. */
export class Switch {
  readonly disk: Disk;
  current: Disk;
  watcher: ChangeWatcher | undefined;
  readonly #discardsToZeroes: boolean;

  /** Closing `disk` closes whichever is current. */
  constructor(first: Disk, { readOnly = first.readOnly } = {}) {
    const self = this;
    const traits = { ...first.geometry, readOnly };
    this.current = first;
    this.#discardsToZeroes = first.afterDiscard === "zeroes";
    this.disk = new Disk({
      name: first.name,
      supports: [...new Set<DiskFeature>([...featuresOf(first), "extents", "resize"])],
      get geometry() {
        return { ...traits, size: self.current.size };
      },
      get inner() {
        return [self.current];
      },
      start: (request, completion) => this.#start(request, completion),
      dirtyBitmaps: () => dirtyBitmapsOf(this.current),
      close: () => this.current.close(),
    });
  }

  #start(request: DiskRequest, completion: Completion): void {
    const { current, watcher } = this;
    if (request.kind === "discard" && this.#discardsToZeroes && current.afterDiscard !== "zeroes") {
      this.#start({ kind: "writeZeroes", offset: request.offset, length: request.length }, completion);
    } else if (watcher && (request.kind === "write" || request.kind === "writeZeroes" || request.kind === "discard")) {
      watcher.start(request, completion);
    } else {
      forward(current, request, completion);
    }
  }
}
