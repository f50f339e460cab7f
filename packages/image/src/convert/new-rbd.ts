import type { Disk } from "@guestio/disk";
import { loadRbd, type RbdName } from "@guestio/remote";
import { tidyAfterAbort } from "../task.ts";
import type { NewFileOptions } from "./new-file.ts";

/** Has `fill` write a new image in Ceph. An abort removes the draft without waiting for a source that hangs. */
export async function writeNewRbdImage<Result>(
  name: RbdName,
  size: number,
  options: NewFileOptions,
  fill: (draft: Disk) => Promise<Result>,
): Promise<Result> {
  const { signal } = options;
  const { writeNewRbd } = await loadRbd();
  let filling: Promise<Result> | undefined;
  let stopWaiting: ((reason: unknown) => void) | undefined;
  const writing = writeNewRbd(name, size, options, (draft) => {
    signal?.throwIfAborted();
    return new Promise<Result>((resolve, reject) => {
      stopWaiting = reject;
      filling = fill(draft);
      filling.then(resolve, reject);
    });
  });
  const onAbort = () => {
    stopWaiting?.(signal?.reason);
    tidyAfterAbort(signal as AbortSignal, writing);
  };
  signal?.addEventListener("abort", onAbort);
  try {
    return await writing;
  } finally {
    signal?.removeEventListener("abort", onAbort);
    // The caller closes the source next.
    await filling?.catch(() => {});
  }
}
