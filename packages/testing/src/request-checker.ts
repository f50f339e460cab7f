import { allParts, type Disk, type DiskErrorCode } from "@guestio/disk";
import { checkOptions, messageOf } from "@guestio/errors";
import { type BuiltMemory, buildMemory } from "./builders/build-memory.ts";
import { buildBuffers } from "./builders/build-range.ts";
import { violation } from "./conformance/failure.ts";
import { lengthOfRanges, type MemoryLayout, type RequestDescription, type RequestSequence } from "./descriptions.ts";
import { expectError, expectSame } from "./expectations.ts";
import { DiskModel, type DiskModelOptions } from "./models/disk-model.ts";
import { pageRunsOf } from "./models/range-model.ts";

type Placed = Exclude<RequestDescription, { kind: "flush" }>;
type Transfer = Extract<RequestDescription, { ranges: unknown }>;

const MAX_IN_FLIGHT = 4;

const lengthOf = (request: Placed) => ("ranges" in request ? lengthOfRanges(request.ranges) : request.length);
const changes = ({ kind }: Placed) => kind !== "read" && kind !== "extents";
const describe = (request: Placed) => `a ${request.kind} of ${lengthOf(request)} bytes at offset ${request.offset}`;

function wouldRace(one: RequestDescription, other: RequestDescription): boolean {
  if (one.kind === "flush" || other.kind === "flush" || !(changes(one) || changes(other))) return false;
  return one.offset < other.offset + lengthOf(other) && other.offset < one.offset + lengthOf(one);
}

/** Sends requests to a disk and to its model, several at a time, each with memory of its own. */
export class RequestChecker {
  disk: Disk;
  /** What any request may fail with, as while faults are injected. */
  tolerated: readonly DiskErrorCode[] = [];
  readonly model: DiskModel;
  readonly #layout: MemoryLayout;
  /** The memory of each slot for a request in flight. */
  readonly #memories = new Map<number, BuiltMemory>();
  #inFlight: { request: RequestDescription; checked: Promise<void> }[] = [];
  #transfers = 0;

  constructor(disk: Disk, layout: MemoryLayout, model: DiskModel) {
    this.disk = disk;
    this.model = model;
    this.#layout = layout;
  }

  /** Resolves once the request is on its way. What goes wrong with it comes out of a later call. */
  async send(request: RequestDescription): Promise<void> {
    const isFull = this.#inFlight.length === MAX_IN_FLIGHT;
    if (!request.overtakes || isFull || this.#inFlight.some((other) => wouldRace(request, other.request))) {
      await this.drain();
    }
    const checked = this.#check(request);
    checked.catch(() => {});
    this.#inFlight.push({ request, checked });
  }

  async drain(): Promise<void> {
    await allParts(this.#inFlight.splice(0).map(({ checked }) => checked));
    // Idle memories are checked too, in case a request that has settled still writes.
    for (const memory of this.#memories.values()) memory.verify();
  }

  /** Reads back all that has been touched, and the sector on either side. */
  async verify(): Promise<void> {
    await this.drain();
    const { size, sectorSize } = this.disk;
    for (const stretch of this.model.touched()) {
      const offset = Math.max(0, stretch.offset - sectorSize);
      const bytes = new Uint8Array(Math.min(size, stretch.offset + stretch.length + sectorSize) - offset);
      if (await this.#succeeds("reading back", [], this.disk.read(offset, bytes))) this.model.check(offset, bytes);
    }
  }

  async #check(request: RequestDescription): Promise<void> {
    const { disk, model } = this;
    if (request.kind === "flush") {
      const flushed = model.beginFlush();
      if (await this.#succeeds("a flush", [], disk.flush())) flushed();
      return;
    }
    if ("ranges" in request) return this.#transfer(request);
    const { offset, length } = request;
    const refusals = this.#refusalsOf(request);
    if (request.kind === "extents") return this.#extents(request, refusals);
    const isZeroing = request.kind === "writeZeroes";
    const fua = isZeroing && request.fua;
    const pending = isZeroing
      ? disk.writeZeroes(offset, length, { fua, keepAllocated: request.keepAllocated })
      : disk.discard(offset, length);
    const succeeded = await this.#succeeds(describe(request), refusals, pending);
    const result = isZeroing ? "zeroes" : disk.afterDiscard;
    if (refusals.length > 0 || result === "unchanged") return;
    if (succeeded && result === "zeroes") model.writeZeroes(offset, length, { fua });
    else model.forget(offset, length);
  }

  async #transfer(request: Transfer): Promise<void> {
    const slot = this.#inFlight.length;
    const built = this.#memories.get(slot) ?? buildMemory(this.#layout);
    this.#memories.set(slot, built);
    built.refill(++this.#transfers);
    const { offset, ranges } = request;
    const isRead = request.kind === "read";
    const runs = pageRunsOf(ranges);
    const refusals = this.#refusalsOf(request);
    const isBad = built.model.faultOf(runs, isRead) !== undefined;
    const buffers = buildBuffers(built.memory, ranges, { writable: isRead });
    const pending = isRead ? this.disk.read(offset, buffers) : this.disk.write(offset, buffers, { fua: request.fua });
    const codes = refusals.length === 0 && isBad ? ["DISK_BAD_BUFFERS"] : refusals;
    const succeeded = await this.#succeeds(describe(request), codes, pending);
    if (refusals.length > 0) return;
    if (isRead) {
      adoptReadBytes(built, request);
      // Where a byte is named twice, either part of the request may have been the last to land.
      if (succeeded && !overlap(runs)) this.#expect(request, offset, built.model.read(runs));
    } else if (succeeded) {
      this.model.write(offset, built.model.read(runs), { fua: request.fua });
    } else {
      this.model.forget(offset, lengthOfRanges(ranges));
    }
  }

  async #extents(request: Placed, refusals: readonly string[]): Promise<void> {
    const pending = this.disk.extents(request.offset, lengthOf(request));
    if (!(await this.#succeeds(describe(request), refusals, pending))) return;
    let position = request.offset;
    for (const { offset, length, zero } of await pending) {
      expectSame("the start of an extent", offset, position);
      if (zero) this.#expect(request, offset, new Uint8Array(length));
      position += length;
    }
    expectSame("the end of the extents", position, request.offset + lengthOf(request));
  }

  #expect(request: Placed, offset: number, bytes: Uint8Array): void {
    try {
      this.model.check(offset, bytes);
    } catch (error) {
      throw violation(`after ${describe(request)}: ${messageOf(error)}`);
    }
  }

  #refusalsOf(request: Placed): DiskErrorCode[] {
    const { size, sectorSize, readOnly } = this.disk;
    const codes: DiskErrorCode[] = [];
    if (request.offset + lengthOf(request) > size) codes.push("DISK_OUT_OF_RANGE");
    if (request.offset % sectorSize !== 0 || lengthOf(request) % sectorSize !== 0) codes.push("DISK_MISALIGNED");
    if (readOnly && changes(request)) codes.push("DISK_READ_ONLY");
    return codes;
  }

  /** With any `refusals`, the request must fail with one of them. */
  async #succeeds(what: string, refusals: readonly string[], pending: Promise<unknown>): Promise<boolean> {
    try {
      await pending;
    } catch (thrown) {
      expectError(what, thrown, [...refusals, ...this.tolerated]);
      return false;
    }
    if (refusals.length > 0) throw violation(`${what} succeeded, but should fail with ${refusals.join(" or ")}`);
    return true;
  }
}

function overlap(runs: readonly { gpa: number; length: number }[]): boolean {
  return runs.some((one, index) =>
    runs.slice(0, index).some((other) => one.gpa < other.gpa + other.length && other.gpa < one.gpa + one.length),
  );
}

/** A read may have changed any of its buffers' bytes, even if it failed. All others are left to `verify`. */
function adoptReadBytes({ memory, model }: BuiltMemory, { ranges }: Transfer): void {
  for (const run of pageRunsOf(ranges)) {
    for (const region of model.regions.filter(({ readOnly }) => !readOnly)) {
      const start = Math.max(run.gpa, region.gpa);
      const end = Math.min(run.gpa + run.length, region.gpa + region.size);
      if (start < end) memory.readAt(start, region.bytes.subarray(start - region.gpa, end - region.gpa));
    }
  }
}

/**
 * Sends a sequence to `disk`, and rejects with `CHECK_FAILED` where that differs from the model, touches memory
 * outside a request's buffers, keeps a lock or fails otherwise than it should. The disk stays open.
 */
export async function checkRequests(
  disk: Disk,
  { layout, requests }: RequestSequence,
  options: Pick<DiskModelOptions, "contents"> = {},
): Promise<void> {
  checkOptions("checkRequests", options, ["contents"]);
  const checker = new RequestChecker(disk, layout, new DiskModel({ ...options, sectorSize: disk.sectorSize }));
  for (const request of requests) await checker.send(request);
  await checker.verify();
}
