import {
  allParts,
  checkLayer,
  Disk,
  type DiskBackend,
  DiskError,
  type DiskGeometry,
  type DiskRequest,
  type ExtentsRequest,
  eachInFlight,
  extentsFrom,
  inParts,
  type LayerOptions,
  lengthOf,
  RangeLock,
  type ReadRequest,
  ramDisk,
} from "@guestio/disk";
import { invalidArgument } from "@guestio/errors";
import { SectorSet } from "./sector-set.ts";

export interface OverlayDisk extends Disk {
  /**
   * Writes the changes to the base, flushes it, and forgets them. Given another `target`, such as a copy of the base,
   * it writes them there and keeps them. Requests wait meanwhile.
   */
  commit(target?: Disk): Promise<void>;
  /** Forgets the changes, so that the disk reads as its base again. */
  discardChanges(): Promise<void>;
}

/** Where an overlay keeps its changes. */
export interface ChangeStore {
  /** Has each changed sector at that sector's own offset. */
  readonly data: Disk;
  readonly changed: SectorSet;
  flush(): Promise<void>;
  clear(): Promise<void>;
  close(): Promise<void>;
}

type Feature = "discard" | "writeZeroes" | "extents";

const COPY_SIZE = 256 * 1024;
const RUNS_AT_ONCE = 16;

/** It tracks single sectors, so a write never has to copy its surroundings from the base. */
class Overlay implements DiskBackend<Feature> {
  readonly name: string;
  readonly geometry: DiskGeometry;
  readonly supports = ["discard", "writeZeroes", "extents"] as const;
  readonly inner: readonly Disk[];
  readonly #base: Disk;
  readonly #store: ChangeStore;
  readonly #keepOpen: boolean;
  /** Requests share it, and whatever empties the store has it alone. */
  readonly #lock = new RangeLock();
  #isClosed = false;

  constructor(base: Disk, store: ChangeStore, keepOpen: boolean) {
    this.name = base.name;
    this.geometry = { ...base.geometry, readOnly: false, afterDiscard: "zeroes" };
    this.inner = [base, store.data];
    this.#base = base;
    this.#store = store;
    this.#keepOpen = keepOpen;
  }

  submit(request: DiskRequest<Feature>): Promise<void> {
    return this.#lock.run(0, 1, "shared", () => this.#serve(request));
  }

  close(): Promise<void> {
    return this.#alone(async () => {
      this.#isClosed = true;
      await allParts(this.#keepOpen ? [this.#store.close()] : [this.#store.close(), this.#base.close()]);
    });
  }

  async commit(target = this.#base): Promise<void> {
    const { size, sectorSize } = this.geometry;
    if (!(target instanceof Disk) || target.size < size || target.sectorSize > sectorSize) {
      throw invalidArgument(`${this.name}: commit needs a Disk of ${size} bytes or more, in sectors of ${sectorSize}`);
    }
    if (target.readOnly) throw new DiskError("DISK_READ_ONLY", `${target.name}: cannot commit to a read-only disk`);
    await this.#alone(async () => {
      await eachInFlight(this.#runs(0, size), async (run) => run.isChanged && this.#copy(run, target), RUNS_AT_ONCE);
      await target.flush();
      if (target === this.#base) await this.#store.clear();
    });
  }

  discardChanges(): Promise<void> {
    return this.#alone(() => this.#store.clear());
  }

  #alone(task: () => Promise<void>): Promise<void> {
    return this.#lock.run(0, 1, "exclusive", async () => {
      if (this.#isClosed) throw new DiskError("DISK_CLOSED", `${this.name}: the overlay is closed`);
      await task();
    });
  }

  #serve(request: DiskRequest<Feature>): Promise<void> {
    if (request.kind === "read") return this.#read(request);
    if (request.kind === "extents") return this.#extents(request);
    if (request.kind === "flush") return this.#store.flush();
    const { sectorSize } = this.geometry;
    const stored = this.#store.data.submit(request.kind === "discard" ? { ...request, kind: "writeZeroes" } : request);
    // Only now, or a read meanwhile would find neither the old data nor the new.
    const [start, end] = [request.offset, request.offset + lengthOf(request)];
    return stored.then(() => this.#store.changed.add(start / sectorSize, end / sectorSize));
  }

  #read(request: ReadRequest): Promise<void> {
    const { offset, buffers } = request;
    const first = this.#runAt(offset, offset + buffers.length);
    if (first.length === buffers.length) return first.disk.submit(request);
    return eachInFlight(this.#runs(offset, offset + buffers.length), (run) =>
      run.disk.read(run.offset, buffers.subrange(run.offset - offset, run.length)),
    );
  }

  #extents(request: ExtentsRequest): Promise<void> {
    const { disk, length } = this.#runAt(request.offset, request.offset + request.length);
    return extentsFrom(disk, request, length);
  }

  #runAt(offset: number, end: number) {
    const { sectorSize } = this.geometry;
    const { changed, data } = this.#store;
    const isChanged = changed.has(offset / sectorSize);
    const length = changed.endOfRun(offset / sectorSize, end / sectorSize) * sectorSize - offset;
    return { offset, length, isChanged, disk: isChanged ? data : this.#base };
  }

  *#runs(start: number, end: number) {
    for (let offset = start; offset < end; ) {
      const run = this.#runAt(offset, end);
      yield run;
      offset += run.length;
    }
  }

  async #copy(run: { offset: number; length: number }, target: Disk): Promise<void> {
    const { data } = this.#store;
    for (const { offset, length, zero } of await data.extents(run.offset, run.length)) {
      if (zero) {
        await target.writeZeroes(offset, length);
        continue;
      }
      await inParts(length, COPY_SIZE, async (part, partLength) => {
        const bytes = new Uint8Array(partLength);
        await data.read(offset + part, bytes);
        await target.write(offset + part, bytes);
      });
    }
  }
}

export function overlayWithStore(base: Disk, store: ChangeStore, { keepOpen = false }: LayerOptions): OverlayDisk {
  const backend = new Overlay(base, store, keepOpen);
  return new (class extends Disk implements OverlayDisk {
    async commit(target?: Disk) {
      if (target === this) throw invalidArgument(`${this.name}: an overlay cannot be committed to itself`);
      await backend.commit(target);
    }
    discardChanges() {
      return backend.discardChanges();
    }
  })(backend);
}

/** A writable disk that reads as `base`, and keeps its changes in RAM. Only `commit` writes to `base`. */
export function overlay(base: Disk, options: LayerOptions = {}): OverlayDisk {
  checkLayer("overlay", base, options, []);
  const data = ramDisk(base.size, { sectorSize: base.sectorSize });
  const changed = new SectorSet();
  const clear = () => {
    changed.clear();
    return data.discard(0, data.size);
  };
  return overlayWithStore(
    base,
    { data, changed, clear, flush: () => data.flush(), close: () => data.close() },
    options,
  );
}
