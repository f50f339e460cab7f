import { Disk } from "@guestio/disk";

/** Shows `inner` as a disk that cannot be changed. Closing it closes `inner`. */
export function readOnlyView(inner: Disk): Disk {
  return new Disk({
    name: inner.name,
    get geometry() {
      return { ...inner.geometry, readOnly: true };
    },
    supports: inner.supports("extents") ? ["extents"] : [],
    inner: [inner],
    submit: (request) => inner.submit(request),
    close: () => inner.close(),
  });
}
