import { invalidArgument } from "@guestio/errors";
import { allocateAligned, RequestBuffers } from "@guestio/guestmem";
import type {
  AnyBackend,
  CompletionBackend,
  DiskBackend,
  DiskFeature,
  DiskRequest,
  ReadRequest,
  WriteRequest,
  WriteZeroesRequest,
} from "./backend.ts";
import { type Completion, follow, promiseOf } from "./completion.ts";
import { DiskError } from "./errors.ts";
import { roundDown } from "./geometry.ts";
import { inParts } from "./parts.ts";
import { unchanging } from "./request-record.ts";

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

/** A backend with `submit` may have a `start` of its own that means something else. */
function entryOf(backend: AnyBackend): Pick<CompletionBackend<DiskFeature>, "start"> {
  const promising = backend as DiskBackend<DiskFeature>;
  if (typeof promising.submit !== "function") return backend as CompletionBackend<DiskFeature>;
  return { start: (request, completion) => follow(promising.submit(unchanging(request)), completion) };
}

/** Turns checked requests into ones that a backend has said it takes. */
export class Dispatcher {
  readonly features: ReadonlySet<DiskFeature>;
  readonly #name: string;
  readonly #backend: Pick<CompletionBackend<DiskFeature>, "start">;
  readonly #maxTransfer: number;
  readonly #hasFua: boolean;

  constructor(name: string, backend: AnyBackend) {
    const { sectorSize } = backend.geometry;
    const { maxTransfer = Number.MAX_SAFE_INTEGER } = backend;
    if (!(maxTransfer >= sectorSize)) {
      throw invalidArgument(`${name}: maxTransfer is ${maxTransfer}, less than a sector of ${sectorSize} bytes`);
    }
    this.features = new Set(backend.supports);
    this.#name = name;
    this.#backend = entryOf(backend);
    this.#maxTransfer = roundDown(Math.min(maxTransfer, Number.MAX_SAFE_INTEGER), sectorSize);
    this.#hasFua = this.features.has("fua");
  }

  start(request: DiskRequest, completion: Completion): void {
    if (this.#isTakenAsItIs(request)) this.#backend.start(request, completion);
    else follow(this.#emulate(request), completion);
  }

  /** The promise of a request that is part of another. */
  send(request: DiskRequest): Promise<void> {
    return promiseOf((completion) => this.start(request, completion));
  }

  #isTakenAsItIs(request: DiskRequest): boolean {
    if (request.kind === "read" || request.kind === "write") {
      const { length } = request.buffers;
      return length > 0 && length <= this.#maxTransfer && (request.kind === "read" || this.#hasFua || !request.fua);
    }
    if (request.kind === "flush") return true;
    if (!this.features.has(request.kind)) return false;
    if (request.kind === "resize") return true;
    return request.length > 0 && (request.kind !== "writeZeroes" || this.#hasFua || !request.fua);
  }

  #emulate(request: DiskRequest): Promise<void> | void {
    switch (request.kind) {
      case "read":
        return this.#split(request);
      case "write":
        return request.fua && !this.#hasFua ? this.#thenFlush(request) : this.#split(request);
      case "writeZeroes":
        if (request.length === 0) return;
        if (request.fua) return this.#thenFlush(request);
        return zeroByWriting(request.offset, request.length, (write) => this.send(write));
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

  async #thenFlush(request: WriteRequest | WriteZeroesRequest): Promise<void> {
    await this.send({ ...request, fua: false });
    await this.send({ kind: "flush" });
  }
}
