import { Mutex } from "./mutex.ts";

/**
 * Gives a function that waits for a run of `task` that starts after the call, as a flush must. Runs never overlap,
 * and all who call during one share the next, with its failure if it fails.
 */
export function coalesce(task: () => Promise<void>): () => Promise<void> {
  const mutex = new Mutex();
  let next: Promise<void> | undefined;
  return () => {
    next ??= mutex.run(() => {
      next = undefined;
      return task();
    });
    return next;
  };
}
