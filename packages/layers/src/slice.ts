import {
  backendOver,
  bitmapWindow,
  checkLayer,
  checkSectors,
  Disk,
  DiskError,
  dirtyBitmapsOf,
  featuresOf,
  follow,
  forward,
  type LayerOptions,
  movedTo,
  sharedFlushOf,
} from "@guestio/disk";

export interface SliceOptions extends LayerOptions {
  /** In bytes. The default is 0. */
  readonly start?: number | undefined;
  /** In bytes. The default is all that follows `start`, however the disk grows or shrinks. */
  readonly size?: number | undefined;
}

/** Shows `size` bytes of `inner`, from byte `start`, as a disk. */
export function slice(inner: Disk, options: SliceOptions): Disk {
  checkLayer("slice", inner, options, ["start", "size"]);
  checkSectors("slice", inner.sectorSize, { start: options.start, size: options.size });
  const { start = 0, size, keepOpen } = options;
  if (start + (size ?? 0) > inner.size) {
    const problem = `a slice of ${size ?? 0} bytes at offset ${start} does not fit in a disk of ${inner.size} bytes`;
    throw new DiskError("DISK_OUT_OF_RANGE", `${inner.name}: ${problem}`);
  }
  // Other slices of the same disk flush it too, and each must hear of a loss.
  const flush = sharedFlushOf(inner).forCaller();
  const disk: Disk = new Disk(
    backendOver(inner, {
      keepOpen,
      supports: featuresOf(inner).filter((feature) => feature !== "resize" || size === undefined),
      geometry: (below) => ({
        size: Math.min(size ?? below.size, Math.max(0, below.size - start)),
        physicalSectorSize: start % below.physicalSectorSize === 0 ? below.physicalSectorSize : below.sectorSize,
      }),
      async dirtyBitmaps() {
        const whole = await dirtyBitmapsOf(inner);
        return whole && bitmapWindow(whole, start, () => disk.size);
      },
      start(request, completion) {
        if (request.kind === "flush") follow(flush(), completion);
        else if (request.kind === "resize") forward(inner, { ...request, size: start + request.size }, completion);
        else forward(inner, movedTo(request, start + request.offset), completion);
      },
    }),
  );
  return disk;
}
