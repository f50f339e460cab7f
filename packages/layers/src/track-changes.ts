import { BitmapSet, backendOver, checkLayer, Disk, Finally, forward, type LayerOptions } from "@guestio/disk";

/** Gives any disk dirty bitmaps, which `dirtyBitmapsOf` finds. They are in memory, and end with the layer. */
export function trackChanges(inner: Disk, options: LayerOptions = {}): Disk {
  checkLayer("trackChanges", inner, options, []);
  const bitmaps = new BitmapSet(inner.name, inner.size);
  return new Disk(
    backendOver(inner, {
      keepOpen: options.keepOpen,
      geometry({ size }) {
        bitmaps.resize(size);
        return {};
      },
      start(request, completion) {
        const isRead = request.kind === "read";
        forward(inner, request, isRead ? completion : new Finally(() => bitmaps.record(request), completion));
      },
      dirtyBitmaps: async () => bitmaps,
      close: () => bitmaps.close(),
    }),
  );
}
