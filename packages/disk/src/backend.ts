import type { RequestBuffers } from "@guestio/guestmem";
import type { DirtyBitmaps } from "./bitmaps/dirty-bitmaps.ts";
import type { Completion } from "./completion.ts";

export interface DiskGeometry {
  /** In bytes, a multiple of `sectorSize`. */
  readonly size: number;
  /** Offsets and lengths are multiples of this power of two. */
  readonly sectorSize: number;
  /** Smaller writes work but cost more. The default is `sectorSize`. */
  readonly physicalSectorSize?: number;
  readonly readOnly: boolean;
  /** What a discarded range reads as. The default is `"unspecified"`, or `"unchanged"` if discard is not supported. */
  readonly afterDiscard?: "zeroes" | "unchanged" | "unspecified";
}

/** A run of bytes that are stored alike. */
export interface Extent {
  readonly offset: number;
  readonly length: number;
  /** False for a hole, which takes no space. */
  readonly allocated: boolean;
  /** True if the run is known to read as zeroes. */
  readonly zero: boolean;
}

export interface ReadRequest {
  readonly kind: "read";
  readonly offset: number;
  readonly buffers: RequestBuffers;
}

export interface WriteRequest {
  readonly kind: "write";
  readonly offset: number;
  readonly buffers: RequestBuffers;
  /** The data must be durable when the request completes. */
  readonly fua?: boolean;
}

export interface FlushRequest {
  readonly kind: "flush";
}

export interface DiscardRequest {
  readonly kind: "discard";
  readonly offset: number;
  readonly length: number;
}

export interface WriteZeroesRequest {
  readonly kind: "writeZeroes";
  readonly offset: number;
  readonly length: number;
  readonly fua?: boolean;
  /** The range should keep its space, and not become a hole. */
  readonly keepAllocated?: boolean;
}

export interface ExtentsRequest {
  readonly kind: "extents";
  readonly offset: number;
  readonly length: number;
  /**
   * The backend pushes consecutive runs from `offset` on: at least one, and it may stop before `length`.
   * They carry no offsets, so a layer that only moves requests can forward this one too.
   */
  readonly runs: Omit<Extent, "offset">[];
  /** The caller has no use for more runs than this, so the backend need not look further. The default is no limit. */
  readonly limit?: number | undefined;
}

/** Once it completes, the backend's `geometry` must show the new size. */
export interface ResizeRequest {
  readonly kind: "resize";
  readonly size: number;
  /** New space may read as anything, and need not read as zeroes. */
  readonly uninitialized?: boolean;
}

type OptionalRequest = DiscardRequest | WriteZeroesRequest | ExtentsRequest | ResizeRequest;

/** What a backend may serve besides read, write and flush. */
export type DiskFeature = "fua" | OptionalRequest["kind"];

/** The requests that a backend with these features is sent. */
export type DiskRequest<Feature extends DiskFeature = DiskFeature> =
  ReadRequest | WriteRequest | FlushRequest | Extract<OptionalRequest, { kind: Feature }>;

/** Where a disk's bytes come from, so that a copy of them can be told from a stale one. It holds no secret. */
export interface DiskOrigin {
  readonly url: string;
  /** Opaque text that differs whenever the bytes do, such as an ETag. It is undefined if the server gives none. */
  readonly version: string | undefined;
}

/** What stands behind a `Disk`. It is sent only requests that are in bounds, aligned and not empty. */
export interface DiskBackend<Feature extends DiskFeature = never> {
  /** Errors start with it. The default is "disk". */
  readonly name?: string;
  /** Read when the disk is made, and again after each `resize` and `refreshSize`. */
  readonly geometry: DiskGeometry;
  readonly supports?: readonly Feature[];
  /** The longest read or write in bytes; longer ones arrive in parts. The default is no limit. */
  readonly maxTransfer?: number;
  /** The disks that this one is built on. Their bounced bytes count as its own, and their engine is its engine. */
  readonly inner?: readonly {
    readonly counters: { readonly bytesBounced: number };
    readonly engine: string | undefined;
    refreshSize?(): void;
  }[];
  /** Bytes that this backend itself has copied through a buffer, so far. */
  readonly bytesBounced?: number;
  /** What carries out the IO, for reports. */
  readonly engine?: string;
  /** For a backend at the bottom of a stack that reads one version of an object, and fails rather than read another. */
  readonly origin?: DiskOrigin | undefined;
  /** Returns a promise, or nothing if the request is done. It may throw. */
  submit(request: DiskRequest<Feature>): Promise<void> | void;
  /** Brings `geometry` up to date, if someone else can change the size. */
  refreshSize?(): void;
  /** The bitmaps that record every change of this disk, in its own offsets, for `dirtyBitmapsOf`. */
  dirtyBitmaps?(): Promise<DirtyBitmaps | undefined>;
  /** Called once, when nothing is in flight. */
  close(): Promise<void> | void;
}

/** A backend that needs no promise for a request: it has `start` in place of `submit`. */
export interface CompletionBackend<Feature extends DiskFeature = never> extends Omit<DiskBackend<Feature>, "submit"> {
  /**
   * Ends `completion` when the request is done, which may be at once. It may throw instead.
   * The request is lent until then, and its owner may change it afterwards.
   */
  start(request: DiskRequest<Feature>, completion: Completion): void;
}

export type AnyBackend = DiskBackend<DiskFeature> | CompletionBackend<DiskFeature>;
