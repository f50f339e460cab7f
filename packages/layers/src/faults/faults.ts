import { type MonotonicClock, realClock } from "@guestio/clock";
import {
  backendOver,
  type Completion,
  checkLayer,
  Disk,
  DiskError,
  type DiskErrorCode,
  type DiskFeature,
  type DiskRequest,
  dirtyBitmapsOf,
  featuresOf,
  follow,
  forward,
  type LayerChanges,
  type LayerOptions,
  lengthOf,
  movedTo,
  promiseOf,
  RangeMap,
  type ReadRequest,
  type SeededRandom,
  seededRandom,
  type WriteRequest,
  type WriteZeroesRequest,
} from "@guestio/disk";
import { invalidArgument } from "@guestio/errors";
import { RequestBuffers } from "@guestio/guestmem";
import { announce } from "../notices.ts";
import { type FaultRule, Trigger } from "./rule.ts";
import { describeFault, MOST_REMEMBERED, type SilentFault } from "./silent-fault.ts";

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
  /** The first 10,000 faults that no error told of. */
  readonly silentFaults: readonly SilentFault[];
  /** Adds a rule after the others. */
  inject(rule: FaultRule): void;
  /** Lets the requests that hang go on, and tells how many there were. */
  release(): number;
  /** Removes every rule, heals every bad sector, and releases the requests that hang. */
  clear(): void;
}

class Injector implements LayerChanges {
  readonly supports: readonly DiskFeature[];
  readonly keepOpen: boolean;
  bytesBounced = 0;
  faultCount = 0;
  readonly silentFaults: SilentFault[] = [];

  readonly #disk: Disk;
  readonly #random: SeededRandom;
  readonly #clock: MonotonicClock;
  readonly #hanging = new Set<() => void>();
  /** In the order of their rules. One that can strike no more is dropped. */
  readonly #triggers = new Set<Trigger>();
  #badSectors = new RangeMap<true>();

  constructor(disk: Disk, { seed = 0, clock = realClock, keepOpen = false }: FaultsOptions) {
    // Rules see requests as they were made, and not the writes and flushes that stand in for what `disk` lacks.
    this.supports = [...new Set<DiskFeature>([...featuresOf(disk), "fua", "writeZeroes", "discard"])];
    this.keepOpen = keepOpen;
    this.#disk = disk;
    this.#random = seededRandom(seed);
    this.#clock = clock;
  }

  inject(rule: FaultRule): void {
    const trigger = new Trigger(rule, this.#disk);
    if (rule.fault === "bad-sector" && trigger.isCertain) this.#spoil(trigger.start, trigger.end);
    else this.#triggers.add(trigger);
  }

  release(): number {
    const count = this.#hanging.size;
    for (const resume of this.#hanging) resume();
    return count;
  }

  clear(): void {
    this.#triggers.clear();
    this.#badSectors = new RangeMap();
    this.release();
  }

  dirtyBitmaps() {
    return dirtyBitmapsOf(this.#disk);
  }

  start(request: DiskRequest, completion: Completion): void {
    const trigger = this.#triggerFor(request);
    if (trigger) follow(this.#strike(request, trigger), completion);
    else this.#forward(request, completion);
  }

  #triggerFor(request: DiskRequest): Trigger | undefined {
    for (const trigger of this.#triggers) {
      if (trigger.strikes(request, this.#random)) return trigger;
      if (trigger.isSpent) this.#triggers.delete(trigger);
    }
    return undefined;
  }

  #strike(request: DiskRequest, trigger: Trigger): Promise<void> | void {
    if (trigger.rule.fault !== "bad-sector") this.faultCount++; // That one counts each read that it fails.
    switch (trigger.rule.fault) {
      case "io-error":
        throw this.#failure("DISK_IO", request, "an injected IO error");
      case "no-space":
        throw this.#failure("DISK_NO_SPACE", request, "an injected lack of space");
      case "bad-sector": {
        const byte = trigger.pickByte(request as ReadRequest, this.#random);
        this.#spoil(byte, byte + 1);
        return this.#send(request);
      }
      case "flipped-bit":
        return this.#flipBit(request as ReadRequest | WriteRequest, trigger);
      case "lost-write":
        return this.#report(request, { fault: "lost-write" });
      case "misdirected-write": {
        const to = this.#wrongOffset(request as WriteRequest, trigger);
        this.#report(request, { fault: "misdirected-write", to });
        return this.#send(movedTo(request as WriteRequest, to));
      }
      case "hang":
        return this.#hang(trigger.rule.duration).then(() => this.#send(request));
    }
  }

  /** Passes a request on, unless it meets a bad sector. */
  #forward(request: DiskRequest, completion: Completion): void {
    const isAffected = request.kind === "read" || request.kind === "write" || request.kind === "writeZeroes";
    const bad = isAffected && this.#badSectors.first(request.offset, request.offset + lengthOf(request));
    if (!bad) {
      forward(this.#disk, request, completion);
    } else if (request.kind === "read") {
      this.faultCount++;
      completion.reject(this.#failure("DISK_IO", request, `an injected bad sector at offset ${bad.start}`));
    } else {
      follow(this.#heal(request), completion);
    }
  }

  #send(request: DiskRequest): Promise<void> {
    return promiseOf((completion) => this.#forward(request, completion));
  }

  async #heal(request: WriteRequest | WriteZeroesRequest): Promise<void> {
    await promiseOf((completion) => forward(this.#disk, request, completion));
    this.#badSectors.delete(request.offset, request.offset + lengthOf(request));
  }

  #spoil(start: number, end: number): void {
    const { sectorSize } = this.#disk;
    this.#badSectors.set(start - (start % sectorSize), Math.ceil(end / sectorSize) * sectorSize, true);
  }

  async #flipBit(request: ReadRequest | WriteRequest, trigger: Trigger): Promise<void> {
    const position = trigger.pickByte(request, this.#random) - request.offset;
    const bit = this.#random.below(8);
    const mask = 1 << bit;
    this.#report(request, { fault: "flipped-bit", byte: request.offset + position, bit });
    if (request.kind === "read") {
      await this.#send(request);
      const byte = new Uint8Array(1);
      request.buffers.readAt(position, byte);
      request.buffers.fillAt(position, (byte[0] as number) ^ mask, 1);
    } else {
      const copy = new Uint8Array(request.buffers.length); // The guest's own pages must keep the right data.
      request.buffers.readAt(0, copy);
      this.bytesBounced += copy.length;
      copy[position] = (copy[position] as number) ^ mask;
      await this.#send({ ...request, buffers: RequestBuffers.of(copy) });
    }
  }

  #report(request: DiskRequest, what: Omit<SilentFault, "on" | "offset" | "length">): void {
    const offset = "offset" in request ? request.offset : 0;
    const fault = { ...what, on: request.kind as SilentFault["on"], offset, length: lengthOf(request) };
    if (this.silentFaults.length < MOST_REMEMBERED) this.silentFaults.push(fault);
    announce(() => `${this.#disk.name}: ${describeFault(fault)}`);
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

class DiskWithFaults extends Disk implements FaultyDisk {
  readonly #injector: Injector;

  constructor(inner: Disk, injector: Injector) {
    super(backendOver(inner, injector));
    this.#injector = injector;
  }

  get faultCount() {
    return this.#injector.faultCount;
  }

  get silentFaults() {
    return this.#injector.silentFaults;
  }

  inject(rule: FaultRule) {
    this.#injector.inject(rule);
  }

  release() {
    return this.#injector.release();
  }

  clear() {
    this.#injector.clear();
  }

  override close() {
    this.#injector.clear();
    return super.close();
  }
}

/** Makes chosen requests fail, hang or go wrong in silence. Closing it releases those that hang. */
export function faults(inner: Disk, options: FaultsOptions = {}): FaultyDisk {
  checkLayer("faults", inner, options, ["rules", "seed", "clock"]);
  const { rules = [] } = options;
  if (!Array.isArray(rules)) throw invalidArgument("faults: rules must be a list");
  const injector = new Injector(inner, options);
  for (const rule of rules) injector.inject(rule);
  return new DiskWithFaults(inner, injector);
}
