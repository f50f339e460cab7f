import { type Completion, type Disk, type DiskRequest, forward } from "@guestio/disk";

/** Passes a request on when `wait` is over. */
export function forwardAfter(wait: Promise<void>, disk: Disk, request: DiskRequest, completion: Completion): void {
  wait.then(
    () => forward(disk, request, completion),
    (error) => completion.reject(error),
  );
}
