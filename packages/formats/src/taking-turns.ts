const ignore = () => {};

/** Runs tasks one after another, in the order of the calls. */
export class Mutex {
  #last: Promise<unknown> = Promise.resolve();

  run<Result>(task: () => Promise<Result>): Promise<Result> {
    const result = this.#last.then(task);
    this.#last = result.catch(ignore);
    return result;
  }
}

/** Gives a function that waits for a run of `task` that starts after the call. Calls made during one run share the next. */
export function batched(task: () => Promise<void>): () => Promise<void> {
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
