import type { Disk } from "@guestio/disk";
import { codeOf } from "@guestio/errors";
import { ImageFile } from "../image-file.ts";
import { type BitmapInfo, listBitmaps } from "./bitmaps/directory.ts";
import { ENTRY_SIZE } from "./entries.ts";
import { readAnyHeader } from "./header.ts";
import { listSnapshots, type SnapshotInfo } from "./snapshots.ts";

export interface Qcow2Info {
  readonly format: "qcow2";
  readonly size: number;
  readonly version: 2 | 3;
  readonly clusterSize: number;
  readonly refcountBits: number;
  readonly compression: "zlib" | "zstd";
  readonly subclusters: boolean;
  readonly lazyRefcounts: boolean;
  readonly snapshots: number;
  readonly dirty: boolean;
  readonly corrupt: boolean;
  /** As the header has it: relative to the image's folder, unless it is absolute. */
  readonly backingFile: string | undefined;
  readonly backingFormat: string | undefined;
  /** An image with either of these can be described, but not opened. */
  readonly dataFile: string | undefined;
  readonly encrypted: true | undefined;
  /** These two are left out where there are none, or where their directory is damaged, which `check` reports. */
  readonly snapshotList: readonly SnapshotInfo[] | undefined;
  readonly bitmaps: readonly BitmapInfo[] | undefined;
}

async function unlessEmptyOrDamaged<Item>(listing: Promise<Item[]>): Promise<Item[] | undefined> {
  const items = await listing.catch((error) => (codeOf(error) === "DISK_CORRUPT" ? [] : Promise.reject(error)));
  return items.length > 0 ? items : undefined;
}

/** Reads only the header and its directories, so the backing file need not exist. */
export async function describeQcow2(disk: Disk): Promise<Qcow2Info> {
  const file = ImageFile.on(disk);
  const header = await readAnyHeader(file);
  const { size, version, clusterSize, refcountBits, compression, backing } = header;
  return {
    format: "qcow2",
    size,
    version,
    clusterSize,
    refcountBits,
    compression,
    subclusters: header.l2EntrySize !== ENTRY_SIZE,
    lazyRefcounts: header.hasLazyRefcounts,
    snapshots: header.snapshotCount,
    dirty: header.isDirty,
    corrupt: header.isCorrupt,
    backingFile: backing?.name,
    backingFormat: backing?.format,
    dataFile: header.dataFile,
    encrypted: header.isEncrypted || undefined,
    snapshotList: await unlessEmptyOrDamaged(listSnapshots(file, header)),
    bitmaps: await unlessEmptyOrDamaged(listBitmaps(file, header)),
  };
}
