import { invalidArgument } from "@guestio/errors";
import { allocateAligned, RequestBuffers } from "@guestio/guestmem";
import type {
  DiskBackend,
  DiskFeature,
  DiskRequest,
  ReadRequest,
  WriteRequest,
  WriteZeroesRequest,
} from "./backend.ts";
import { type Completion, START, type StartsTransfers } from "./completion.ts";
import { DiskError } from "./errors.ts";
import { roundDown } from "./geometry.ts";
import { inParts } from "./parts.ts";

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

/** Turns checked requests into ones that a backend has said it takes. */
export class Dispatcher {
  readonly features: ReadonlySet<DiskFeature>;
  readonly #name: string;
  readonly #backend: DiskBackend<DiskFeature>;
  readonly #starter: StartsTransfers | undefined;
  readonly #maxTransfer: number;

  constructor(name: string, backend: DiskBackend<DiskFeature>) {
    const { sectorSize } = backend.geometry;
    const { maxTransfer = Number.MAX_SAFE_INTEGER } = backend;
    if (!(maxTransfer >= sectorSize)) {
      throw invalidArgument(`${name}: maxTransfer is ${maxTransfer}, less than a sector of ${sectorSize} bytes`);
    }
    this.features = new Set(backend.supports);
    this.#name = name;
    this.#backend = backend;
    this.#starter = START in backend ? (backend as StartsTransfers) : undefined;
    this.#maxTransfer = roundDown(Math.min(maxTransfer, Number.MAX_SAFE_INTEGER), sectorSize);
  }

  /** Whether the backend takes this request as it is, and without a promise. */
  canStart(request: DiskRequest): request is ReadRequest | WriteRequest {
    if (this.#starter === undefined) return false;
    if (request.kind !== "read" && (request.kind !== "write" || this.#lacksFua(request))) return false;
    return request.buffers.length > 0 && request.buffers.length <= this.#maxTransfer;
  }

  start(request: ReadRequest | WriteRequest, completion: Completion): void {
    this.#starter?.[START](request, completion);
  }

  send(request: DiskRequest): Promise<void> | void {
    if (request.kind === "read") return this.#transfer(request);
    if (request.kind === "write") return this.#lacksFua(request) ? this.#thenFlush(request) : this.#transfer(request);
    if (request.kind === "flush") return this.#backend.submit(request);
    if (request.kind !== "resize" && request.length === 0) return;
    if (request.kind === "writeZeroes") return this.#writeZeroes(request);
    if (this.features.has(request.kind)) return this.#backend.submit(request);
    if (request.kind === "resize") throw new DiskError("DISK_UNSUPPORTED", `${this.#name}: it cannot be resized`);
    if (request.kind === "extents") request.runs.push({ length: request.length, allocated: true, zero: false });
  }

  #transfer(request: ReadRequest | WriteRequest): Promise<void> | void {
    const { offset, buffers } = request;
    if (buffers.length === 0) return;
    if (buffers.length <= this.#maxTransfer) return this.#backend.submit(request);
    return inParts(buffers.length, this.#maxTransfer, (start, length) =>
      this.#backend.submit({ ...request, offset: offset + start, buffers: buffers.subrange(start, length) }),
    );
  }

  #writeZeroes(request: WriteZeroesRequest): Promise<void> | void {
    const isNative = this.features.has("writeZeroes");
    if (isNative ? this.#lacksFua(request) : request.fua) return this.#thenFlush(request);
    if (isNative) return this.#backend.submit(request);
    return zeroByWriting(request.offset, request.length, (write) => this.#transfer(write));
  }

  #lacksFua(request: WriteRequest | WriteZeroesRequest): boolean {
    return Boolean(request.fua) && !this.features.has("fua");
  }

  async #thenFlush(request: WriteRequest | WriteZeroesRequest): Promise<void> {
    await this.send({ ...request, fua: false });
    await this.#backend.submit({ kind: "flush" });
  }
}
