import type { OpenDiskOptions } from "@guestio/source";

/** What every chore that may take long accepts. */
export interface TaskOptions {
  /** Told how many bytes are dealt with, holes included, and of how many, if that is known. */
  readonly onProgress?: ((done: number, total: number | undefined) => void) | undefined;
  /** Told what the user should know, though the chore goes on. */
  readonly onNote?: ((text: string) => void) | undefined;
  readonly signal?: AbortSignal | undefined;
}

export const TASK_OPTIONS = ["onProgress", "onNote", "signal"] as const;

const tidying = new WeakMap<AbortSignal, Promise<unknown>>();

/** For a listener of `signal` that cannot tidy up at once: a process that is about to end will wait for `work`. */
export function tidyAfterAbort(signal: AbortSignal, work: Promise<unknown>): void {
  tidying.set(signal, Promise.allSettled([tidying.get(signal), work]));
}

/** What the listeners of an aborted signal are still doing, if anything. It never rejects. */
export const tidyingAfter = (signal: AbortSignal): Promise<unknown> | undefined => tidying.get(signal);

/** How a source that is only read is opened. */
export interface ReadOptions extends Pick<OpenDiskOptions, "format" | "layers" | "trustBacking"> {
  /** Read a file although another program is writing it, which may give a mix of old and new. The default is false. */
  readonly shared?: boolean | undefined;
}

export const READ_OPTIONS = ["format", "layers", "trustBacking", "shared"] as const;
