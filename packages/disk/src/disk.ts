import { checkOptions, invalidArgument } from "@guestio/errors";
import { RequestBuffers } from "@guestio/guestmem";
import { Accounting, type DiskCounters } from "./accounting.ts";
import type {
  AnyBackend,
  CompletionBackend,
  DiskBackend,
  DiskFeature,
  DiskGeometry,
  DiskOrigin,
  DiskRequest,
  Extent,
} from "./backend.ts";
import type { DirtyBitmaps } from "./bitmaps/dirty-bitmaps.ts";
import { type Completion, follow, promiseOf, Resolvers } from "./completion.ts";
import { Dispatcher } from "./dispatcher.ts";
import { DiskError, toDiskError } from "./errors.ts";
import { collectExtents } from "./extents.ts";
import { FlushCaller } from "./flush-failures.ts";
import { checkGeometry } from "./geometry.ts";
import { checkRequest } from "./request.ts";
import { snapshotOf } from "./request-record.ts";
import { SharedFlush } from "./shared-flush.ts";
import { notePassedOn, submitToSubclass } from "./subclass.ts";
import { nesting } from "./turn.ts";

export interface WriteOptions {
  /** Force unit access: the data is durable when the request completes. */
  readonly fua?: boolean;
}

export interface WriteZeroesOptions extends WriteOptions {
  /** The range keeps its space, and does not become a hole. */
  readonly keepAllocated?: boolean;
}

export interface ResizeDiskOptions {
  /** New space may read as anything, which spares an encrypted disk from writing all of it. The default is false. */
  readonly uninitialized?: boolean | undefined;
}

const asBuffers = (data: RequestBuffers | Uint8Array, writable: boolean) =>
  data instanceof Uint8Array ? RequestBuffers.of(data, { writable }) : data;

// New features of `Disk` are functions, because a new member could clash with one in a user's subclass.
let startOn: (disk: Disk, request: DiskRequest, completion: Completion) => void;
let backendOf: (disk: Disk) => AnyBackend;
let isClosed: (disk: Disk) => boolean;

/**
 * Gives the flush that callers share when they use one disk side by side, such as its partitions or a server's clients.
 */
export let sharedFlushOf: (disk: Disk) => SharedFlush;

/** Starts a request, or passes one on, without a promise. It never throws, and may end `completion` before it returns. */
export function forward(disk: Disk, request: DiskRequest, completion: Completion): void {
  if (disk.submit === OWN_SUBMIT) startOn(disk, request, completion);
  else follow(submitToSubclass(disk, snapshotOf(request)), completion);
}

const submitTo = (disk: Disk, request: DiskRequest): Promise<void> =>
  disk.submit === OWN_SUBMIT ? disk.submit(request) : submitToSubclass(disk, request);

/**
 * Gives a flush for one more caller of `disk`. It fails if another caller's has failed since it was made, or since it
 * last failed, and it uses up no report that another caller is owed.
 */
export function separateFlushOf(disk: Disk): () => Promise<void> {
  const caller = new FlushCaller();
  return () => submitTo(disk, caller.request());
}

function newSharedFlush(disk: Disk): SharedFlush {
  const caller = new FlushCaller();
  return new SharedFlush(
    disk.name,
    () => submitTo(disk, caller.request()),
    (completion) => forward(disk, caller.request(), completion),
  );
}

/** A disk and all that it is built on, outermost first, and each of them once. */
export function stackOf(disk: Disk): Disk[] {
  const stack = new Set([disk]);
  for (const above of stack) {
    for (const below of backendOf(above).inner ?? []) if (below instanceof Disk) stack.add(below);
  }
  return [...stack];
}

/**
 * The origin of each disk at the bottom of a stack, such as every file of a backing chain, always in the same order.
 * One that states none, as a local file does, gives `undefined`.
 */
export function originsOf(disk: Disk): (DiskOrigin | undefined)[] {
  if (!(disk instanceof Disk)) throw invalidArgument(`originsOf: it looks through a Disk, not ${String(disk)}`);
  return stackOf(disk).flatMap((member) => {
    const { inner = [], origin } = backendOf(member);
    // An inner disk that is not a `Disk` cannot be asked for its origin, so it must not count as unchanging.
    return inner.length === 0 ? [origin] : inner.filter((below) => !(below instanceof Disk)).map(() => undefined);
  });
}

/** The dirty bitmaps of a disk, in its own offsets. It has none unless its format, and each layer above that, offers them. */
export async function dirtyBitmapsOf(disk: Disk): Promise<DirtyBitmaps | undefined> {
  if (!(disk instanceof Disk)) throw invalidArgument(`dirtyBitmapsOf: it takes a Disk, not ${String(disk)}`);
  if (isClosed(disk)) throw new DiskError("DISK_CLOSED", `${disk.name}: the disk is closed`);
  const backend = backendOf(disk);
  return typeof backend.dirtyBitmaps === "function" ? backend.dirtyBitmaps() : undefined;
}

/**
 * A backend behind checks and counters. Offsets and lengths are bytes, in multiples of `sectorSize`.
 * Requests in flight have no order, and their buffers belong to the disk until they settle. Methods never throw.
 */
export class Disk implements AsyncDisposable {
  readonly name: string;
  readonly #backend: AnyBackend;
  readonly #dispatcher: Dispatcher;
  readonly #accounting: Accounting;
  #geometry: Required<DiskGeometry>;
  #closing: Promise<void> | undefined;
  #sharedFlush: SharedFlush | undefined;

  static {
    startOn = (disk, request, completion) => disk.#start(request, completion);
    backendOf = (disk) => disk.#backend;
    sharedFlushOf = (disk) => (disk.#sharedFlush ??= newSharedFlush(disk));
    isClosed = (disk) => disk.#closing !== undefined;
  }

  constructor(backend: DiskBackend<DiskFeature> | CompletionBackend<DiskFeature>) {
    const { submit, start } = (backend ?? {}) as { submit?: unknown; start?: unknown };
    if (typeof (submit ?? start) !== "function" || typeof backend.close !== "function" || !backend.geometry) {
      throw invalidArgument("a disk's backend needs geometry, submit and close, or start in place of submit");
    }
    this.name = backend.name ?? "disk";
    this.#backend = backend;
    this.#geometry = this.#readGeometry();
    this.#dispatcher = new Dispatcher(this.name, backend);
    this.#accounting = new Accounting(this.name);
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
    return { ...this.#accounting.counters, bytesBounced };
  }

  /** Whether the backend does this itself. All but `resize` are emulated if not. */
  supports(feature: DiskFeature): boolean {
    return this.#dispatcher.features.has(feature);
  }

  read(offset: number, into: RequestBuffers | Uint8Array): Promise<void> {
    try {
      return submitTo(this, { kind: "read", offset, buffers: asBuffers(into, true) });
    } catch (thrown) {
      return this.#refuse(thrown);
    }
  }

  write(offset: number, from: RequestBuffers | Uint8Array, options?: WriteOptions): Promise<void> {
    try {
      if (options !== undefined) checkOptions("write", options, ["fua"]);
      return submitTo(this, { kind: "write", offset, buffers: asBuffers(from, false), fua: Boolean(options?.fua) });
    } catch (thrown) {
      return this.#refuse(thrown);
    }
  }

  /** Makes durable the writes that completed before this call. */
  flush(): Promise<void> {
    return submitTo(this, { kind: "flush" });
  }

  /** Says that a range is no longer needed. `afterDiscard` tells what it then reads as. */
  discard(offset: number, length: number): Promise<void> {
    return submitTo(this, { kind: "discard", offset, length });
  }

  async writeZeroes(offset: number, length: number, options: WriteZeroesOptions = {}): Promise<void> {
    checkOptions("writeZeroes", options, ["fua", "keepAllocated"]);
    const { fua = false, keepAllocated = false } = options;
    await submitTo(this, { kind: "writeZeroes", offset, length, fua, keepAllocated });
  }

  /** How a range is stored; by default the whole disk. With a `limit` on their number they may cover only its start. */
  async extents(offset = 0, length = this.size - offset, options: { readonly limit?: number } = {}): Promise<Extent[]> {
    checkOptions("extents", options, ["limit"]);
    const { limit = Number.POSITIVE_INFINITY } = options;
    if (!(limit >= 1)) throw invalidArgument(`extents: the limit must be at least 1, not ${limit}`);
    return collectExtents(this, offset, length, limit);
  }

  /** New space reads as zeroes. No request may be in flight on space that is cut off. */
  resize(size: number, options?: ResizeDiskOptions): Promise<void> {
    try {
      if (options !== undefined) checkOptions("resize", options, ["uninitialized"]);
      return submitTo(this, { kind: "resize", size, ...(options?.uninitialized === true && { uninitialized: true }) });
    } catch (thrown) {
      return this.#refuse(thrown);
    }
  }

  /** Notices that someone else has made the file or device below this disk larger. */
  refreshSize(): void {
    if (this.#closing) return;
    for (const inner of this.#backend.inner ?? []) inner.refreshSize?.();
    this.#backend.refreshSize?.();
    this.#geometry = this.#readGeometry();
  }

  /** Serves a request of any kind. `forward` does the same without a promise. */
  submit(request: DiskRequest): Promise<void> {
    const result = new Promise<void>((resolve, reject) => this.#start(request, new Resolvers(resolve, reject)));
    if (this.submit !== OWN_SUBMIT) notePassedOn(this, request, result);
    return result;
  }

  /** Refuses new requests, waits for those in flight, and closes the backend. It does not flush. */
  close(): Promise<void> {
    this.#closing ??= this.#accounting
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

  /** Every request comes this way. It is one method, as each call costs a noticeable share of a layer's time. */
  #start(request: DiskRequest, caller: Completion): void {
    nesting.depth++;
    const isPlain = this.#closing === undefined && this.#dispatcher.isPlainTransfer(request, this.#geometry);
    if (isPlain || this.#admit(request, caller)) {
      const inFlight = this.#accounting.enter(request, caller);
      const { uses } = inFlight;
      try {
        if (isPlain) this.#dispatcher.backend.start(request, inFlight);
        else this.#dispatch(request, inFlight);
      } catch (thrown) {
        inFlight.threw(thrown, uses);
      }
    }
    nesting.depth--;
  }

  #admit(request: DiskRequest, caller: Completion): boolean {
    try {
      if (this.#closing !== undefined) throw new DiskError("DISK_CLOSED", `${this.name}: the disk is closed`);
      checkRequest(this.name, this.#geometry, request);
      return true;
    } catch (thrown) {
      this.#accounting.fail(thrown, caller);
      return false;
    }
  }

  #dispatch(request: DiskRequest, inFlight: Completion): void {
    if (request.kind === "resize") follow(this.#resize(request), inFlight);
    else if (request.kind === "flush" && this.#geometry.readOnly) inFlight.resolve();
    else this.#dispatcher.start(request, inFlight);
  }

  async #resize(request: DiskRequest): Promise<void> {
    try {
      await this.#dispatcher.send(request);
    } finally {
      // A resize that fails may have happened.
      this.#geometry = this.#readGeometry();
    }
  }

  #refuse(error: unknown): Promise<void> {
    return promiseOf((completion) => this.#accounting.fail(error, completion));
  }
}

/** A subclass that has another `submit` must see every request. */
const OWN_SUBMIT = Disk.prototype.submit;
