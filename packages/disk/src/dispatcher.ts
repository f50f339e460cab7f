import { invalidArgument } from "@guestio/errors";
import { allocateAligned, RequestBuffers } from "@guestio/guestmem";
import type {
  AnyBackend,
  CompletionBackend,
  DiskFeature,
  DiskGeometry,
  DiskRequest,
  FlushRequest,
  ReadRequest,
  WriteRequest,
  WriteZeroesRequest,
} from "./backend.ts";
import { type Completion, follow, promiseOf } from "./completion.ts";
import { DiskError } from "./errors.ts";
import { FlushCaller, FlushFailures } from "./flush-failures.ts";
import { roundDown } from "./geometry.ts";
import { inParts } from "./parts.ts";
import { snapshotOf } from "./request-record.ts";
import { SharedFlush } from "./shared-flush.ts";

let zeroes: RequestBuffers | undefined;

/** Zeroes a range with plain writes, for a backend that has no better way. */
export function zeroByWriting(
  offset: number,
  length: number,
  write: (request: WriteRequest) => Promise<void> | void,
): Promise<void> {
  zeroes ??= RequestBuffers.of(allocateAligned(2 ** 20), { writable: false });
  const source = zeroes;
  return inParts(length, source.length, (start, partLength) =>
    write({ kind: "write", offset: offset + start, buffers: source.subrange(0, partLength) }),
  );
}

type Entry = Pick<CompletionBackend<DiskFeature>, "start">;

function entryOf(backend: AnyBackend): Entry {
  // A backend with `submit` may have a `start` of its own that means something else.
  if ("submit" in backend && typeof backend.submit === "function") {
    return { start: (request, completion) => follow(backend.submit(snapshotOf(request)), completion) };
  }
  // V8 keeps an object literal with getters in a hash table, which it would search for each request.
  const { start } = backend as Entry;
  return { start: (request, completion) => start.call(backend, request, completion) };
}

/** Turns checked requests into ones that a backend has said it takes. */
export class Dispatcher {
  readonly features: ReadonlySet<DiskFeature>;
  readonly #name: string;
  readonly backend: Entry;
  readonly #maxTransfer: number;
  readonly #hasFua: boolean;
  /** A flush that stands in for FUA may be the one that finds a loss. The caller's next flush must still report it. */
  readonly #flushes: SharedFlush;
  readonly #flush: () => Promise<void>;
  readonly #failures: FlushFailures;
  /** The disks that a backend passes a flush on to know it by this, and tell it of their other callers' failures. */
  readonly #asCaller = new FlushCaller();

  constructor(name: string, backend: AnyBackend) {
    const { sectorSize } = backend.geometry;
    const { maxTransfer = Number.MAX_SAFE_INTEGER } = backend;
    if (!(maxTransfer >= sectorSize)) {
      throw invalidArgument(`${name}: maxTransfer is ${maxTransfer}, less than a sector of ${sectorSize} bytes`);
    }
    this.features = new Set(backend.supports);
    this.#name = name;
    this.backend = entryOf(backend);
    this.#maxTransfer = roundDown(Math.min(maxTransfer, Number.MAX_SAFE_INTEGER), sectorSize);
    this.#hasFua = this.features.has("fua");
    this.#failures = new FlushFailures(name);
    this.#flushes = new SharedFlush(name, () =>
      promiseOf((done) => this.backend.start(this.#asCaller.request(), done)),
    );
    this.#flush = this.#flushes.forCaller();
  }

  /** Whether this is a read or write that passes every check and that the backend takes as it is, as nearly all are. */
  isPlainTransfer(request: DiskRequest, { size, sectorSize, readOnly }: DiskGeometry): boolean {
    const kind = request?.kind;
    if (kind !== "read" && kind !== "write") return false;
    const { offset, buffers } = request;
    if (!(buffers instanceof RequestBuffers) || typeof offset !== "number") return false;
    const { length } = buffers;
    if (!(length > 0 && length <= this.#maxTransfer && offset >= 0 && offset <= size - length)) return false;
    if (!Number.isInteger(offset / sectorSize) || !Number.isInteger(length / sectorSize)) return false;
    return kind === "read" ? buffers.writable : !readOnly && (this.#hasFua || !request.fua);
  }

  start(request: DiskRequest, completion: Completion): void {
    if (request.kind === "flush") this.#startFlush(request, completion);
    else if (this.#isTakenAsItIs(request)) this.backend.start(request, completion);
    else follow(this.#emulate(request), completion);
  }

  /** The promise of a request that is part of another. */
  send(request: DiskRequest): Promise<void> {
    return promiseOf((completion) => this.start(request, completion));
  }

  #startFlush(request: FlushRequest, completion: Completion): void {
    this.#failures.run(request, completion, (done) => {
      if (this.#hasFua) this.backend.start(this.#asCaller.request(request), done);
      else follow(this.#flush(), done);
    });
  }

  #isTakenAsItIs(request: Exclude<DiskRequest, FlushRequest>): boolean {
    if (request.kind === "read" || request.kind === "write") {
      const { length } = request.buffers;
      return length > 0 && length <= this.#maxTransfer && (request.kind === "read" || this.#hasFua || !request.fua);
    }
    if (!this.features.has(request.kind)) return false;
    if (request.kind === "resize") return true;
    return request.length > 0 && (request.kind !== "writeZeroes" || this.#hasFua || !request.fua);
  }

  #emulate(request: Exclude<DiskRequest, FlushRequest>): Promise<void> | void {
    switch (request.kind) {
      case "read":
        return this.#split(request);
      case "write":
        return request.fua && !this.#hasFua ? this.#thenFlush(request) : this.#split(request);
      case "writeZeroes":
        if (request.length === 0) return;
        if (request.fua && !this.#hasFua) return this.#thenFlush(request);
        return zeroByWriting(request.offset, request.length, (write) =>
          this.send(request.fua ? { ...write, fua: true } : write),
        );
      case "extents":
        if (request.length > 0) request.runs.push({ length: request.length, allocated: true, zero: false });
        return;
      case "resize":
        throw new DiskError("DISK_UNSUPPORTED", `${this.#name}: it cannot be resized`);
    }
  }

  #split(request: ReadRequest | WriteRequest): Promise<void> | void {
    const { offset, buffers } = request;
    if (buffers.length === 0) return;
    return inParts(buffers.length, this.#maxTransfer, (start, length) =>
      this.send({ ...request, offset: offset + start, buffers: buffers.subrange(start, length) }),
    );
  }

  #thenFlush(request: WriteRequest | WriteZeroesRequest): Promise<void> {
    return this.#flushes.durably(() => this.send({ ...request, fua: false }));
  }
}
