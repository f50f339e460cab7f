import { backendOver, Disk, type DiskRequest } from "@guestio/disk";

/** Told of each request that has ended, with the bytes that it moved. */
export type Observer = (kind: DiskRequest["kind"], bytes: number, nanoseconds: number, failed: boolean) => void;

/** A layer that times every request. */
export function metered(inner: Disk, observers: readonly Observer[]): Disk {
  const report = (request: DiskRequest, start: number, failed: boolean) => {
    const nanoseconds = (performance.now() - start) * 1e6;
    const bytes = "buffers" in request && !failed ? request.buffers.length : 0;
    for (const observe of observers) observe(request.kind, bytes, nanoseconds, failed);
  };
  const submit = (request: DiskRequest) => {
    const start = performance.now();
    return inner.submit(request).then(
      () => report(request, start, false),
      (thrown) => {
        report(request, start, true);
        throw thrown;
      },
    );
  };
  return new Disk(backendOver(inner, { submit }));
}
