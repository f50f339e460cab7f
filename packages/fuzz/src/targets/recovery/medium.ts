import {
  type Completion,
  Disk,
  DiskError,
  type DiskFeature,
  type DiskRequest,
  type ExtentsRequest,
  lengthOf,
  type RangeRequest,
  type ReadRequest,
  withGetters,
} from "@guestio/disk";
import type { Process, World } from "./world.ts";

export interface MediumOptions {
  readonly size: number;
  readonly sectorSize: number;
  /** As a file of this machine: only a power cut loses its cache, and after one failed flush all others fail. */
  readonly isLocalFile?: boolean;
}

/** What one request has put into its sectors. */
interface Change {
  readonly offset: number;
  /** Undefined for a hole. */
  readonly bytes: Uint8Array | undefined;
  /** When its request ended. Only a flush that arrives later has to cover it. */
  endedAt: number;
}

/** Later than any step, and small enough to be stored without a box. */
const NEVER = 2 ** 29;
const HOLE: Change = { offset: 0, bytes: undefined, endedAt: 0 };

/** Storage with a write cache. It fails requests before, during and after their work, fills up, and loses its cache. */
export class Medium {
  readonly #world: World;
  readonly #name: string;
  readonly #sectorSize: number;
  readonly #isLocalFile: boolean;
  readonly #features: DiskFeature[] = ["discard", "writeZeroes", "extents", "resize"];
  readonly #sectors = new Map<number, Change>();
  /** For each sector that is not durable, all that a loss may leave there, oldest first. */
  readonly #versions = new Map<number, Change[]>();
  #size: number;
  #durableSize: number;
  #time = 0;
  #revision = 0;
  #isFull = false;
  #owesReport = false;

  constructor(world: World, name: string, { size, sectorSize, isLocalFile = false }: MediumOptions) {
    this.#world = world;
    this.#name = name;
    this.#size = this.#durableSize = size;
    this.#sectorSize = sectorSize;
    this.#isLocalFile = isLocalFile;
    if (!isLocalFile && world.random.chance(0.5)) this.#features.push("fua");
    world.faults.push(() => this.#fillOrFree());
    if (!isLocalFile) world.faults.push(() => this.#loseCache());
    world.onPowerCut.media.push(() => this.#losePower());
  }

  /** How often it has been changed. */
  get revision(): number {
    return this.#revision;
  }

  /** Takes the content of another, as a reflink does. That is not durable yet. */
  copyFrom(source: Medium): void {
    this.#resize(source.#size);
    for (const [index, change] of source.#sectors) this.#set(index, { ...change, endedAt: this.#time }, false);
  }

  open(process: Process, { name = this.#name, readOnly = false, minSize = 0 } = {}): Disk {
    if (this.#size < minSize) this.#resize(minSize);
    const handle = { process, isPoisoned: false };
    const fixed = { sectorSize: this.#sectorSize, readOnly, afterDiscard: "zeroes" as const };
    const backend = {
      name,
      supports: this.#features,
      start: (request: DiskRequest, completion: Completion) => this.#start(handle, request, completion),
      close() {},
    };
    return new Disk(withGetters({ geometry: () => ({ size: this.#size, ...fixed }) }, backend));
  }

  #start(handle: { process: Process; isPoisoned: boolean }, request: DiskRequest, completion: Completion): void {
    const world = this.#world;
    const arrivedAt = ++this.#time;
    world.sometime(() => {
      const offset = "offset" in request ? request.offset : 0;
      const bytes = request.kind === "write" ? world.scratch.bytes(request.buffers.length) : undefined;
      const change = { offset, bytes, endedAt: NEVER };
      let failure: unknown;
      try {
        if (!handle.process.isAlive) throw this.#error("its process was killed");
        if (request.kind === "flush") this.#flush(handle, arrivedAt);
        else this.#serve(request, change);
      } catch (error) {
        failure = error;
      }
      world.sometime(() => {
        change.endedAt = ++this.#time;
        if (failure) completion.reject(failure);
        else completion.resolve();
      });
      // What a killed process has written is covered by the flushes of the next.
      if (change.endedAt > this.#time)
        handle.process.onKill(() => (change.endedAt = Math.min(change.endedAt, this.#time)));
    });
  }

  #serve(request: Exclude<DiskRequest, { kind: "flush" }>, change: Change): void {
    const world = this.#world;
    const fails = world.fails();
    const share = fails ? world.pick([0, 0.5, 1]) : 1;
    if (request.kind === "extents") this.#pushRun(request);
    else if (request.kind !== "resize") this.#transfer(request, change, share);
    else if (share > 0) this.#resize(request.size);
    if (!fails) return;
    world.note(
      `${this.#name} fails a ${request.kind} at ${"offset" in request ? request.offset : request.size}, of which ${share} is done`,
    );
    throw this.#error(`a ${request.kind} failed`);
  }

  /** Carries out about `share` of a request. */
  #transfer(request: RangeRequest, change: Change, share: number): void {
    const size = this.#sectorSize;
    const first = request.offset / size;
    const end = first + lengthOf(request) / size;
    const isDurable = "fua" in request && request.fua === true && share === 1;
    const isDone = () => share === 1 || this.#world.random.chance(share);
    if (request.kind === "read") this.#read(request, first, end);
    else if (request.kind === "write") {
      request.buffers.readAt(0, change.bytes as Uint8Array);
      for (let index = first; index < end; index++) {
        if (this.#isFull && !this.#world.isCalm && !this.#sectors.has(index)) {
          throw new DiskError("DISK_NO_SPACE", `${this.#name}: no space is left`);
        }
        if (isDone()) this.#set(index, change, isDurable);
      }
    } else {
      const held = [...this.#within(this.#sectors, first, end), ...this.#within(this.#versions, first, end)];
      for (const index of held) if (isDone()) this.#set(index, change, isDurable);
    }
  }

  #read({ offset, buffers }: ReadRequest, first: number, end: number): void {
    const size = this.#sectorSize;
    for (let index = first; index < end; ) {
      const start = index * size;
      const change = this.#sectors.get(index++);
      while (index < end && this.#sectors.get(index) === change) index++;
      if (!change?.bytes) buffers.fillAt(start - offset, 0, index * size - start);
      else buffers.writeAt(start - offset, change.bytes.subarray(start - change.offset, index * size - change.offset));
    }
  }

  /** A range may span megabytes that hold next to nothing. */
  #within(map: ReadonlyMap<number, unknown>, first: number, end: number): number[] {
    const found: number[] = [];
    if (end - first > map.size) {
      for (const index of map.keys()) if (index >= first && index < end) found.push(index);
    } else {
      for (let index = first; index < end; index++) if (map.has(index)) found.push(index);
    }
    return found;
  }

  #set(index: number, change: Change, isDurable: boolean): void {
    this.#revision++;
    if (isDurable) this.#versions.delete(index);
    else if (!this.#versions.get(index)?.push(change)) {
      this.#versions.set(index, [this.#sectors.get(index) ?? HOLE, change]);
    }
    if (change.bytes) this.#sectors.set(index, change);
    else this.#sectors.delete(index);
  }

  #pushRun({ offset, length, runs }: ExtentsRequest): void {
    const first = offset / this.#sectorSize;
    const limit = first + length / this.#sectorSize;
    const allocated = this.#sectors.has(first);
    let end = allocated ? first : this.#within(this.#sectors, first, limit).reduce((a, b) => Math.min(a, b), limit);
    while (allocated && end < limit && this.#sectors.has(end)) end++;
    runs.push({ length: (end - first) * this.#sectorSize, allocated, zero: !allocated });
  }

  /** What is cut off is gone for good, as a journalling file system has it. Growth may be lost. */
  #resize(size: number): void {
    for (const map of [this.#sectors, this.#versions]) {
      for (const index of this.#within(map, size / this.#sectorSize, this.#size / this.#sectorSize)) map.delete(index);
    }
    this.#size = size;
    this.#durableSize = Math.min(this.#durableSize, size);
  }

  #flush(handle: { process: Process; isPoisoned: boolean }, arrivedAt: number): void {
    const world = this.#world;
    if (handle.isPoisoned) throw this.#error("an earlier flush failed");
    if (this.#owesReport || world.fails()) {
      world.note(`${this.#name} fails a flush`);
      this.#owesReport = false;
      if (this.#isLocalFile) {
        handle.isPoisoned = true;
        world.poisonedFiles++;
        handle.process.onKill(() => world.poisonedFiles--);
      }
      throw this.#error("a flush failed");
    }
    this.#durableSize = this.#size;
    for (const [index, versions] of this.#versions) {
      let covered = versions.length - 1;
      while (covered > 0 && (versions[covered] as Change).endedAt > arrivedAt) covered--;
      if (covered === versions.length - 1) this.#versions.delete(index);
      else versions.splice(0, covered);
    }
  }

  #fillOrFree(): void {
    this.#isFull = !this.#isFull && this.#world.random.chance(0.5);
    this.#world.note(`${this.#name} ${this.#isFull ? "is full" : "has space"}`);
  }

  /** It goes on working, and tells only the next flush. */
  #loseCache(): void {
    if (this.#versions.size === 0 || this.#world.silentRestarts > 0) return;
    this.#world.note(`${this.#name} loses its cache`);
    this.#world.losses++;
    this.#owesReport = true;
    this.#dropUnflushed();
  }

  #losePower(): void {
    this.#owesReport = false;
    this.#dropUnflushed();
    if (this.#world.random.chance(0.5)) this.#resize(this.#durableSize);
    this.#durableSize = this.#size;
  }

  #dropUnflushed(): void {
    const { random } = this.#world;
    const keeping = this.#world.pick([0, 0.5, 0.9]);
    for (const [index, versions] of this.#versions) {
      const kept = random.chance(keeping) ? versions.length - 1 : keeping === 0 ? 0 : random.below(versions.length);
      this.#set(index, versions[kept] as Change, true);
    }
  }

  #error(problem: string): DiskError {
    return new DiskError("DISK_IO", `${this.#name}: ${problem}`);
  }
}
