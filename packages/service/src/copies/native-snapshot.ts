import { isDeepStrictEqual } from "node:util";
import { invalidArgument } from "@guestio/errors";
import type { RbdName } from "@guestio/remote";
import { layersWith, parseSource } from "@guestio/source";
import type { LiveDisk } from "../live/live-disk.ts";
import type { SnapshotOptions } from "../operations.ts";
import type { Copy } from "./copy.ts";

/** The options may be left out. Other ones could lead to another cluster. */
function isOfImage(target: RbdName, served: RbdName): boolean {
  const options = target.options.length > 0 ? target.options : served.options;
  return isDeepStrictEqual({ ...target, options, snapshot: served.snapshot }, served);
}

/** Has Ceph make the snapshot `target` of the image that is being served. */
export async function snapshotInCeph(
  live: LiveDisk,
  target: RbdName,
  { file, to }: SnapshotOptions,
  copy: Copy,
): Promise<void> {
  const { source, layers, format = "raw" } = live.place;
  const served = parseSource(source);
  const [image] = layersWith(live.image, "createSnapshot");
  if (!image || served.kind !== "rbd" || !isOfImage(target, served.image)) {
    throw invalidArgument(`${file}: the disk is ${live.image.name}; without the @, the data is copied to a new image`);
  }
  if (layers.length > 0) {
    throw invalidArgument(
      `${file}: Ceph's snapshot would lack what the disk's layers hold; name a file or a new image`,
    );
  }
  if (to !== undefined && to !== format) throw invalidArgument(`${file}: Ceph's snapshot is ${format}, as the disk is`);
  copy.method = "native";
  copy.pausedMs += await live.pause(async () => {
    copy.signal.throwIfAborted();
    await image.createSnapshot(target.snapshot);
  }, copy.signal);
}
