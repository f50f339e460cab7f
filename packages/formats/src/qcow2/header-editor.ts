import { Mutex } from "@guestio/disk";
import type { ImageFile } from "../image-file.ts";
import { SECTOR_SIZE } from "../units.ts";
import { baseHeader, type Qcow2Header, version3Header } from "./header.ts";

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

  /** Tells other programs that their extras, such as dirty bitmaps, no longer match the data. */
  clearAutoclearFeatures(): Promise<void> {
    return this.#rewrite((sector) => {
      version3Header.view(sector, baseHeader.size).autoclearFeatures = 0n;
      return { hasAutoclearFeatures: false };
    });
  }

  #rewrite(edit: (sector: Uint8Array) => Partial<Qcow2Header>): Promise<void> {
    return this.#mutex.run(async () => {
      const before = await this.#file.readBytes(0, SECTOR_SIZE);
      const sector = before.slice();
      const changes = edit(sector);
      await this.#file.replaceBytes(0, before, sector);
      await this.#file.flush();
      Object.assign(this.#header, changes);
    });
  }
}
