import { allParts, Disk, type ReadRequest, roundUp, toDiskError } from "@guestio/disk";
import { BlockCache } from "./block-cache.ts";
import { RemoteObject, type RemoteOptions } from "./remote-object.ts";
import type { Route } from "./route.ts";
import { type FetchSettings, SECTOR_SIZE } from "./settings.ts";

export interface HttpDisk extends Disk {
  /** The object's exact length. `size` is this rounded up to whole sectors, with zeroes. */
  fileLength(): number;
}

const MAX_TRANSFER = 4 * 2 ** 20;

/** Shows the object at the end of `route` as a read-only disk, which closes the route. So does a failure. */
export async function objectDisk(
  { name, engine }: { readonly name: string; readonly engine: string },
  route: Route,
  settings: FetchSettings & RemoteOptions,
): Promise<HttpDisk> {
  const { blockSize, cacheSize } = settings;
  const remote = new RemoteObject(route, settings);
  const length = await remote.measure().catch((error) => {
    route.close();
    throw toDiskError(error, name, "DISK_OPEN_FAILED");
  });
  const cache = new BlockCache(blockSize, Math.floor(cacheSize / blockSize), (first, count) =>
    remote.read(first * blockSize, Math.min(count * blockSize, length - first * blockSize)),
  );

  async function read({ offset, buffers }: ReadRequest): Promise<void> {
    const end = offset + buffers.length;
    const first = Math.floor(offset / blockSize);
    const copies = cache.get(first, Math.ceil(end / blockSize)).map(async (block, part) => {
      const blockStart = (first + part) * blockSize;
      const from = Math.max(offset, blockStart);
      buffers.writeAt(from - offset, (await block).subarray(from - blockStart, end - blockStart));
    });
    await allParts(copies);
    if (end > length) buffers.fillAt(length - offset, 0, end - length);
  }

  return new (class extends Disk implements HttpDisk {
    fileLength() {
      return length;
    }
  })({
    name,
    geometry: { size: roundUp(length, SECTOR_SIZE), sectorSize: SECTOR_SIZE, readOnly: true },
    maxTransfer: MAX_TRANSFER,
    engine,
    origin: { url: name, version: remote.version },
    submit: (request) => (request.kind === "read" ? read(request) : undefined),
    close: () => route.close(),
  });
}
