import { backendOver, Disk } from "@guestio/disk";

/** Shows `inner` as a disk that cannot be changed. Closing it closes `inner`. */
export function readOnlyView(inner: Disk): Disk {
  const supports = inner.supports("extents") ? (["extents"] as const) : [];
  return new Disk(backendOver(inner, { supports, geometry: () => ({ readOnly: true }) }));
}
