import type { Piece } from "@guestio/guestmem";

export const ENGINE_NAMES = ["io_uring", "threads", "sync", "adaptive", "mmap"] as const;
export type EngineName = (typeof ENGINE_NAMES)[number];

/** One read or write system call, of at most `MAX_VECTORS` pieces. */
export interface Operation {
  readonly isWrite: boolean;
  readonly fd: number;
  readonly offset: number;
  readonly length: number;
  readonly pieces: readonly Piece[];
  /** The call will wait for a device, as opposed to the page cache. */
  readonly isDirect?: boolean;
  /** Takes the call's byte count, or its negative errno, once. The operation may be used again from then on. */
  completed(result: number): void;
}

/** Makes the system calls of files. */
export interface Engine {
  readonly name: EngineName;
  /** Starts the call. This never throws, and may complete the operation before it returns. */
  start(operation: Operation): void;
  dataSync(fd: number): Promise<void>;
  /** An engine that blocks this thread anyway can end a flush within the call. It throws if the sync fails. */
  dataSyncNow?(fd: number): void;
  /** An engine that serves one file is told when that closes. */
  close?(): void;
}

const EIO = -5;

/** The negative errno of an error from `node:fs`. */
export function errnoOf(error: unknown): number {
  return (error as NodeJS.ErrnoException).errno ?? EIO;
}
