import { Mutex } from "@guestio/disk";
import type { ImageFile } from "../image-file.ts";
import { SECTOR_SIZE } from "../units.ts";
import {
  BITMAPS_ARE_CURRENT,
  baseHeader,
  bitmapsExtension,
  Extension,
  type Qcow2Header,
  version3Header,
} from "./header.ts";
import { layOutHeader } from "./header-layout.ts";

type Changes = Partial<
  Pick<Qcow2Header, "size" | "l1Offset" | "l1Entries" | "refcountTableOffset" | "refcountTableClusters">
>;

/** Changes a header, in the file and then in memory. All fields share one sector, so a change is atomic. */
export class HeaderEditor {
  readonly #file: ImageFile;
  readonly #header: Qcow2Header;
  readonly #mutex = new Mutex();

  constructor(file: ImageFile, header: Qcow2Header) {
    this.#file = file;
    this.#header = header;
  }

  /** What the new fields point to is durable before they are written, and they are durable on return. */
  async change(changes: Changes): Promise<void> {
    await this.#file.flush();
    await this.#rewrite((sector) => {
      const next = { ...this.#header, ...changes };
      Object.assign(baseHeader.view(sector), {
        size: BigInt(next.size),
        l1Offset: BigInt(next.l1Offset),
        l1Entries: next.l1Entries,
        refcountTableOffset: BigInt(next.refcountTableOffset),
        refcountTableClusters: next.refcountTableClusters,
      });
      return changes;
    });
  }

  /** Tells other programs that the extras which we do not keep up no longer match the data. */
  async clearAutoclearFeatures(keepsBitmaps: boolean): Promise<void> {
    const autoclearFeatures = keepsBitmaps ? BITMAPS_ARE_CURRENT : 0n;
    if (this.#header.autoclearFeatures === autoclearFeatures) return;
    await this.#rewrite((sector) => {
      version3Header.view(sector, baseHeader.size).autoclearFeatures = autoclearFeatures;
      return { autoclearFeatures, bitmaps: keepsBitmaps ? this.#header.bitmaps : undefined };
    });
  }

  /** Points to another directory of bitmaps, or to none, with the same order of flushes as `change`. */
  setBitmaps(bitmaps: Qcow2Header["bitmaps"]): Promise<void> {
    const file = this.#file;
    const { clusterSize } = this.#header;
    const data = bitmaps && new Uint8Array(bitmapsExtension.size);
    if (bitmaps && data) {
      const { count, offset, length } = bitmaps;
      Object.assign(bitmapsExtension.view(data), { count, offset: BigInt(offset), length: BigInt(length) });
    }
    return this.#rewrite(async (sector) => {
      const cluster = await file.readBytes(0, clusterSize);
      const layout = layOutHeader(file, cluster, { extension: { type: Extension.bitmaps, data } });
      if (layout.end > clusterSize) throw file.unsupported("its backing name leaves no room for dirty bitmaps");
      if (layout.movedName) await file.writeBytes(layout.movedName.offset, layout.movedName.bytes);
      await file.flush();
      const autoclearFeatures = bitmaps ? BITMAPS_ARE_CURRENT : 0n;
      sector.set(layout.sector);
      version3Header.view(sector, baseHeader.size).autoclearFeatures = autoclearFeatures;
      return { autoclearFeatures, bitmaps };
    });
  }

  #rewrite(edit: (sector: Uint8Array) => Partial<Qcow2Header> | Promise<Partial<Qcow2Header>>): Promise<void> {
    return this.#mutex.run(async () => {
      const before = await this.#file.readBytes(0, SECTOR_SIZE);
      const sector = before.slice();
      const changes = await edit(sector);
      await this.#file.replaceBytes(0, before, sector);
      await this.#file.flush();
      Object.assign(this.#header, changes);
    });
  }
}
