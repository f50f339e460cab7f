import type { DiskRequest } from "./backend.ts";
import type { Completion } from "./completion.ts";
import { type Disk, forward } from "./disk.ts";
import { DEFAULT_DEPTH } from "./parts.ts";

/**
 * As `forward`, for several requests, `depth` at a time. After a failure it starts no more, and waits for those that
 * run. It makes no promise, so requests that need no waiting all end inside the call.
 */
export function forwardAll(
  disk: Disk,
  requests: readonly DiskRequest[],
  completion: Completion,
  depth = DEFAULT_DEPTH,
): void {
  const failures: unknown[] = [];
  let started = 0;
  let running = 0;
  let isStarting = false;
  const part: Completion = {
    resolve() {
      running--;
      // A request that ends at once leaves the next to the loop, or the stack would grow with each.
      if (!isStarting) startMore();
    },
    reject(error) {
      failures.push(error);
      part.resolve();
    },
  };
  function startMore(): void {
    isStarting = true;
    while (failures.length === 0 && started < requests.length && running < depth) {
      running++;
      forward(disk, requests[started++] as DiskRequest, part);
    }
    isStarting = false;
    if (running > 0) return;
    if (failures.length > 0) completion.reject(failures[0]);
    else completion.resolve();
  }
  startMore();
}
