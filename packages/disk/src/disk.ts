import { checkOptions, invalidArgument } from "@guestio/errors";
import { RequestBuffers } from "@guestio/guestmem";
import type {
  DiskBackend,
  DiskFeature,
  DiskGeometry,
  DiskRequest,
  Extent,
  ReadRequest,
  WriteRequest,
} from "./backend.ts";
import { type Completion, follow } from "./completion.ts";
import type { DiskCounters } from "./counters.ts";
import { Dispatcher } from "./dispatcher.ts";
import { DiskError, toDiskError } from "./errors.ts";
import { collectExtents } from "./extents.ts";
import { checkGeometry } from "./geometry.ts";
import { Ledger, LedgerEntry } from "./ledger.ts";
import { checkRequest } from "./request.ts";

export interface WriteOptions {
  /** Force unit access: the data is durable when the request completes. */
  readonly fua?: boolean;
}

export interface WriteZeroesOptions extends WriteOptions {
  /** The range keeps its space, and does not become a hole. */
  readonly keepAllocated?: boolean;
}

const DONE = Promise.resolve();

const asBuffers = (data: RequestBuffers | Uint8Array, writable: boolean) =>
  data instanceof Uint8Array ? RequestBuffers.of(data, { writable }) : data;

/** `disk.submit` for our own front ends, without a promise where the backend needs none. It never ends at once. */
export let startRequest: (disk: Disk, request: DiskRequest, completion: Completion) => void;

/**
 * A backend behind checks and counters. Offsets and lengths are bytes, in multiples of `sectorSize`.
 * Requests in flight have no order, and their buffers belong to the disk until they settle. Methods never throw.
 */
export class Disk implements AsyncDisposable {
  readonly name: string;
  readonly #backend: DiskBackend<DiskFeature>;
  readonly #dispatcher: Dispatcher;
  readonly #ledger: Ledger;
  #geometry: Required<DiskGeometry>;
  #closing: Promise<void> | undefined;

  static {
    startRequest = (disk, request, completion) => {
      if (disk.submit !== Disk.prototype.submit) return follow(disk.submit(request), completion);
      try {
        disk.#check(request);
      } catch (thrown) {
        return follow(disk.#ledger.refuse(thrown), completion);
      }
      if (disk.#dispatcher.canStart(request)) disk.#start(request, completion);
      else follow(disk.#send(request), completion);
    };
  }

  constructor(backend: DiskBackend<DiskFeature>) {
    if (typeof backend?.submit !== "function" || typeof backend.close !== "function" || !backend.geometry) {
      throw invalidArgument("a disk's backend needs geometry, submit and close");
    }
    this.name = backend.name ?? "disk";
    this.#backend = backend;
    this.#geometry = this.#readGeometry();
    this.#dispatcher = new Dispatcher(this.name, backend);
    this.#ledger = new Ledger(this.name);
  }

  get geometry(): Required<DiskGeometry> {
    return this.#geometry;
  }

  get size(): number {
    return this.#geometry.size;
  }

  get sectorSize(): number {
    return this.#geometry.sectorSize;
  }

  get physicalSectorSize(): number {
    return this.#geometry.physicalSectorSize;
  }

  get readOnly(): boolean {
    return this.#geometry.readOnly;
  }

  get afterDiscard(): Required<DiskGeometry>["afterDiscard"] {
    return this.#geometry.afterDiscard;
  }

  /** What carries out the IO at the bottom, such as `io_uring`. */
  get engine(): string | undefined {
    return this.#backend.engine ?? this.#backend.inner?.[0]?.engine;
  }

  /** A snapshot. */
  get counters(): DiskCounters {
    let bytesBounced = this.#backend.bytesBounced ?? 0;
    for (const inner of this.#backend.inner ?? []) bytesBounced += inner.counters.bytesBounced;
    return { ...this.#ledger.tally, bytesBounced };
  }

  /** Whether the backend does this itself. All but `resize` are emulated if not. */
  supports(feature: DiskFeature): boolean {
    return this.#dispatcher.features.has(feature);
  }

  read(offset: number, into: RequestBuffers | Uint8Array): Promise<void> {
    try {
      return this.submit({ kind: "read", offset, buffers: asBuffers(into, true) });
    } catch (thrown) {
      return this.#ledger.refuse(thrown);
    }
  }

  write(offset: number, from: RequestBuffers | Uint8Array, options?: WriteOptions): Promise<void> {
    try {
      if (options !== undefined) checkOptions("write", options, ["fua"]);
      return this.submit({ kind: "write", offset, buffers: asBuffers(from, false), fua: Boolean(options?.fua) });
    } catch (thrown) {
      return this.#ledger.refuse(thrown);
    }
  }

  /** Makes durable the writes that completed before this call. */
  flush(): Promise<void> {
    return this.submit({ kind: "flush" });
  }

  /** Says that a range is no longer needed. `afterDiscard` tells what it then reads as. */
  discard(offset: number, length: number): Promise<void> {
    return this.submit({ kind: "discard", offset, length });
  }

  async writeZeroes(offset: number, length: number, options: WriteZeroesOptions = {}): Promise<void> {
    checkOptions("writeZeroes", options, ["fua", "keepAllocated"]);
    const { fua = false, keepAllocated = false } = options;
    await this.submit({ kind: "writeZeroes", offset, length, fua, keepAllocated });
  }

  /** How a range is stored; by default the whole disk. With a `limit` on their number they may cover only its start. */
  async extents(offset = 0, length = this.size - offset, options: { readonly limit?: number } = {}): Promise<Extent[]> {
    checkOptions("extents", options, ["limit"]);
    const { limit = Number.POSITIVE_INFINITY } = options;
    if (!(limit >= 1)) throw invalidArgument(`extents: the limit must be at least 1, not ${limit}`);
    return collectExtents(this, offset, length, limit);
  }

  /** New space reads as zeroes. No request may be in flight on space that is cut off. */
  resize(size: number): Promise<void> {
    return this.submit({ kind: "resize", size });
  }

  /** Notices that someone else has made the file or device below this disk larger. */
  refreshSize(): void {
    if (this.#closing) return;
    for (const inner of this.#backend.inner ?? []) inner.refreshSize?.();
    this.#backend.refreshSize?.();
    this.#geometry = this.#readGeometry();
  }

  /** Serves a request of any kind, as a layer forwards it. */
  submit(request: DiskRequest): Promise<void> {
    try {
      this.#check(request);
    } catch (thrown) {
      return this.#ledger.refuse(thrown);
    }
    if (!this.#dispatcher.canStart(request)) return this.#send(request);
    return new Promise((resolve, reject) => this.#start(request, { resolve, reject }));
  }

  /** Refuses new requests, waits for those in flight, and closes the backend. It does not flush. */
  close(): Promise<void> {
    this.#closing ??= this.#ledger
      .idle()
      .then(() => this.#backend.close())
      .catch((thrown) => Promise.reject(toDiskError(thrown, `${this.name}: cannot close`)));
    return this.#closing;
  }

  [Symbol.asyncDispose](): Promise<void> {
    return this.close();
  }

  #readGeometry(): Required<DiskGeometry> {
    const { geometry, supports } = this.#backend;
    checkGeometry(this.name, geometry);
    return Object.freeze({
      size: geometry.size,
      sectorSize: geometry.sectorSize,
      physicalSectorSize: Math.max(geometry.physicalSectorSize ?? 0, geometry.sectorSize),
      readOnly: Boolean(geometry.readOnly),
      afterDiscard: supports?.includes("discard") ? (geometry.afterDiscard ?? "unspecified") : "unchanged",
    });
  }

  async #takeNewSize(resizing: Promise<void> | void): Promise<void> {
    await resizing;
    this.#geometry = this.#readGeometry();
  }

  #check(request: DiskRequest): void {
    if (this.#closing) throw new DiskError("DISK_CLOSED", `${this.name}: the disk is closed`);
    checkRequest(this, request);
  }

  #start(request: ReadRequest | WriteRequest, caller: Completion): void {
    const entry = new LedgerEntry(this.#ledger, request, caller);
    try {
      this.#dispatcher.start(request, entry);
    } catch (thrown) {
      entry.reject(thrown);
    }
  }

  #send(request: DiskRequest): Promise<void> {
    const ledger = this.#ledger;
    ledger.enter();
    let pending: Promise<void> | void;
    try {
      pending = request.kind === "flush" && this.readOnly ? undefined : this.#dispatcher.send(request);
      if (request.kind === "resize") pending = this.#takeNewSize(pending);
    } catch (thrown) {
      pending = Promise.reject(thrown);
    }
    if (typeof pending?.then !== "function") return ledger.succeed(request) ?? DONE;
    return pending.then(
      () => ledger.succeed(request),
      (thrown) => ledger.fail(request, thrown),
    );
  }
}
