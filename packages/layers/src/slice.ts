import { backendOver, checkLayer, checkSectors, Disk, DiskError, featuresOf, type LayerOptions } from "@guestio/disk";

export interface SliceOptions extends LayerOptions {
  /** In bytes. The default is 0. */
  readonly start?: number | undefined;
  /** In bytes. The default is all that follows `start`. */
  readonly size?: number | undefined;
}

/** Shows `size` bytes of `inner`, from byte `start`, as a disk. */
export function slice(inner: Disk, options: SliceOptions): Disk {
  checkLayer("slice", inner, options, ["start", "size"]);
  checkSectors("slice", inner.sectorSize, { start: options.start, size: options.size });
  const { start = 0, size = Math.max(0, inner.size - start) } = options;
  if (size > inner.size - start) {
    const problem = `a slice of ${size} bytes at offset ${start} does not fit in a disk of ${inner.size} bytes`;
    throw new DiskError("DISK_OUT_OF_RANGE", `${inner.name}: ${problem}`);
  }
  const physicalSectorSize = start % inner.physicalSectorSize === 0 ? inner.physicalSectorSize : inner.sectorSize;
  return new Disk({
    ...backendOver(inner, {
      keepOpen: options.keepOpen,
      submit: (request) => inner.submit("offset" in request ? { ...request, offset: start + request.offset } : request),
    }),
    geometry: { ...inner.geometry, size, physicalSectorSize },
    supports: featuresOf(inner).filter((feature) => feature !== "resize"),
  });
}
