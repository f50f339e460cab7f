import { type MonotonicClock, realClock } from "@guestio/clock";
import {
  checkLayer,
  Disk,
  type DiskBackend,
  DiskError,
  type DiskErrorCode,
  type DiskFeature,
  type DiskGeometry,
  type DiskRequest,
  featuresOf,
  type LayerOptions,
  lengthOf,
  RangeMap,
  type ReadRequest,
  type SeededRandom,
  seededRandom,
  type WriteRequest,
} from "@guestio/disk";
import { invalidArgument } from "@guestio/errors";
import { RequestBuffers } from "@guestio/guestmem";
import { type FaultRule, Trigger } from "./rule.ts";

export interface FaultsOptions extends LayerOptions {
  /** Each request suffers the first rule that strikes it. */
  readonly rules?: readonly FaultRule[] | undefined;
  /** The default is 0. */
  readonly seed?: number | undefined;
  /** Times the `duration` of a hang. */
  readonly clock?: MonotonicClock | undefined;
}

export interface FaultyDisk extends Disk {
  /** How many requests have suffered a fault. */
  readonly faultCount: number;
  /** Adds a rule after the others. */
  inject(rule: FaultRule): void;
  /** Lets the requests that hang go on, and tells how many there were. */
  release(): number;
  /** Removes every rule, heals every bad sector, and releases the requests that hang. */
  clear(): void;
}

class Injector implements DiskBackend<DiskFeature> {
  readonly name: string;
  readonly supports: readonly DiskFeature[];
  readonly inner: readonly Disk[];
  bytesBounced = 0;
  faultCount = 0;

  readonly #keepOpen: boolean;
  readonly #disk: Disk;
  readonly #random: SeededRandom;
  readonly #clock: MonotonicClock;
  readonly #hanging = new Set<() => void>();
  #triggers: Trigger[] = [];
  #badSectors = new RangeMap<true>();

  constructor(disk: Disk, { seed = 0, clock = realClock, keepOpen = false }: FaultsOptions) {
    this.name = disk.name;
    // Rules see requests as they were made, and not the writes and flushes that stand in for what `disk` lacks.
    this.supports = [...new Set<DiskFeature>([...featuresOf(disk), "fua", "writeZeroes", "discard"])];
    this.inner = [disk];
    this.#keepOpen = keepOpen;
    this.#disk = disk;
    this.#random = seededRandom(seed);
    this.#clock = clock;
  }

  get geometry(): DiskGeometry {
    return this.#disk.geometry;
  }

  async close(): Promise<void> {
    if (!this.#keepOpen) await this.#disk.close();
  }

  inject(rule: FaultRule): void {
    const trigger = new Trigger(rule, this.#disk);
    if (rule.fault === "bad-sector" && trigger.isCertain) this.#spoil(trigger.start, trigger.end);
    else this.#triggers.push(trigger);
  }

  release(): number {
    const count = this.#hanging.size;
    for (const resume of this.#hanging) resume();
    return count;
  }

  clear(): void {
    this.#triggers = [];
    this.#badSectors = new RangeMap();
    this.release();
  }

  submit(request: DiskRequest): Promise<void> | void {
    const trigger = this.#triggers.find((candidate) => candidate.strikes(request, this.#random));
    if (!trigger) return this.#forward(request);
    if (trigger.rule.fault !== "bad-sector") this.faultCount++; // That one counts each read that it fails.
    switch (trigger.rule.fault) {
      case "io-error":
        throw this.#failure("DISK_IO", request, "an injected IO error");
      case "no-space":
        throw this.#failure("DISK_NO_SPACE", request, "an injected lack of space");
      case "bad-sector": {
        const byte = trigger.pickByte(request as ReadRequest, this.#random);
        this.#spoil(byte, byte + 1);
        return this.#forward(request);
      }
      case "flipped-bit":
        return this.#flipBit(request as ReadRequest | WriteRequest, trigger);
      case "lost-write":
        return;
      case "misdirected-write":
        return this.#forward({
          ...(request as WriteRequest),
          offset: this.#wrongOffset(request as WriteRequest, trigger),
        });
      case "hang":
        return this.#hang(trigger.rule.duration).then(() => this.#forward(request));
    }
  }

  #forward(request: DiskRequest): Promise<void> {
    if (this.#badSectors.spans.length === 0 || !("offset" in request) || request.kind === "extents") {
      return this.#disk.submit(request);
    }
    const end = request.offset + lengthOf(request);
    const [bad] = this.#badSectors.within(request.offset, end);
    if (!bad || request.kind === "discard") return this.#disk.submit(request);
    if (request.kind !== "read")
      return this.#disk.submit(request).then(() => this.#badSectors.delete(request.offset, end));
    this.faultCount++;
    throw this.#failure("DISK_IO", request, `an injected bad sector at offset ${bad.start}`);
  }

  #spoil(start: number, end: number): void {
    const { sectorSize } = this.#disk;
    this.#badSectors.set(start - (start % sectorSize), Math.ceil(end / sectorSize) * sectorSize, true);
  }

  async #flipBit(request: ReadRequest | WriteRequest, trigger: Trigger): Promise<void> {
    const position = trigger.pickByte(request, this.#random) - request.offset;
    const mask = 1 << this.#random.below(8);
    if (request.kind === "read") {
      await this.#forward(request);
      const byte = new Uint8Array(1);
      request.buffers.readAt(position, byte);
      request.buffers.fillAt(position, (byte[0] as number) ^ mask, 1);
    } else {
      const copy = new Uint8Array(request.buffers.length); // The guest's own pages must keep the right data.
      request.buffers.readAt(0, copy);
      this.bytesBounced += copy.length;
      copy[position] = (copy[position] as number) ^ mask;
      await this.#forward({ ...request, buffers: RequestBuffers.of(copy) });
    }
  }

  #wrongOffset({ offset, buffers }: WriteRequest, { rule }: Trigger): number {
    const { size, sectorSize } = this.#disk;
    const lastOffset = size - buffers.length;
    if (rule.to !== undefined) return Math.min(rule.to, lastOffset);
    const step = (1 + this.#random.below(lastOffset / sectorSize)) * sectorSize;
    return (offset + step) % (lastOffset + sectorSize);
  }

  #hang(duration: number | undefined): Promise<void> {
    return new Promise((resolve) => {
      const timer = new AbortController();
      const resume = () => {
        this.#hanging.delete(resume);
        timer.abort();
        resolve();
      };
      this.#hanging.add(resume);
      if (duration !== undefined) this.#clock.sleep(duration, timer.signal).then(resume, resume);
    });
  }

  #failure(code: DiskErrorCode, request: DiskRequest, cause: string): DiskError {
    const range = "offset" in request ? ` of ${lengthOf(request)} bytes at offset ${request.offset}` : "";
    return new DiskError(code, `${this.#disk.name}: the ${request.kind}${range} met ${cause}`);
  }
}

/** Makes chosen requests fail, hang or go wrong in silence. Closing it releases those that hang. */
export function faults(inner: Disk, options: FaultsOptions = {}): FaultyDisk {
  checkLayer("faults", inner, options, ["rules", "seed", "clock"]);
  const { rules = [] } = options;
  if (!Array.isArray(rules)) throw invalidArgument("faults: rules must be a list");
  const injector = new Injector(inner, options);
  for (const rule of rules) injector.inject(rule);
  return new (class extends Disk implements FaultyDisk {
    get faultCount() {
      return injector.faultCount;
    }
    inject(rule: FaultRule) {
      injector.inject(rule);
    }
    release() {
      return injector.release();
    }
    clear() {
      injector.clear();
    }
    override close() {
      injector.clear();
      return super.close();
    }
  })(injector);
}
