import { type Disk, DiskError, roundUp } from "@guestio/disk";
import { type BackingReference, openQcow2 } from "@guestio/formats";
import { checkName } from "@guestio/image";
import {
  formatEntry,
  formatOfNew,
  type ImageFormat,
  type LayoutOptions,
  openChain,
  writeEmptyImage,
} from "@guestio/source";
import { draftOf, newDraftId } from "../files/drafts.ts";
import type { FileSystem } from "../files/file-system.ts";
import { type Access, openDraft } from "../files/images.ts";
import type { LiveDisk } from "../live/live-disk.ts";
import { cleanUp } from "../waiting.ts";
import type { Copy } from "./copy.ts";

const SECTOR_SIZE = 512;
const LARGE_SECTOR_SIZE = 4096;

export interface NewImageOptions {
  readonly format: ImageFormat;
  readonly access: Access;
  readonly layout?: LayoutOptions;
  /** For qcow2. The image closes `disk`. */
  readonly backing?: { readonly reference: BackingReference; readonly disk: Disk } | undefined;
}

/** The draft of an image that is as large as a live disk, and has its owner and permissions. */
export class NewImage {
  readonly id = newDraftId();
  readonly draft: string;
  readonly #files: FileSystem;
  readonly #live: LiveDisk;
  readonly #path: string;
  #file: Disk | undefined;
  #image: Disk | undefined;

  constructor(live: LiveDisk, path: string) {
    this.#files = live.files;
    this.#live = live;
    this.#path = path;
    this.draft = draftOf(path, this.id);
  }

  async create({ format, access, layout = {}, backing }: NewImageOptions): Promise<Disk> {
    await this.#files.create(this.draft, this.#live.place.file?.path);
    const file = await openDraft(this.#files, this.draft, this.#path, access);
    this.#file = file;
    const { size, sectorSize } = this.#live.image;
    const hasLargeSectors =
      sectorSize === LARGE_SECTOR_SIZE && formatEntry(format).create?.options.includes("sectorSize");
    const wanted = hasLargeSectors ? { ...layout, sectorSize } : layout;
    await writeEmptyImage(file, format, roundUp(size, SECTOR_SIZE), wanted, backing?.reference);
    this.#image = await (backing
      ? openQcow2(file, { openBacking: async () => backing.disk })
      : openChain(file, format, undefined, {}));
    return this.#image;
  }

  /** A disk can grow between the making of the image and the copy's instant, as when its file does. */
  checkSize(): void {
    if (this.#image?.size === roundUp(this.#live.image.size, SECTOR_SIZE)) return;
    throw new DiskError("DISK_IO", `${this.#path}: the disk's size has just changed; try again`);
  }

  /** Closes the image and makes all of its file durable, which the writes of closing would not be. */
  async close(): Promise<void> {
    await this.#image?.flush();
    await this.#image?.close();
    const file = await this.#files.open(this.draft, {});
    await file.flush().finally(() => file.close());
  }

  /** The name goes first, as closing waits for requests that may hang. */
  discard(): Promise<void> {
    return cleanUp(
      () => this.#files.remove(this.draft),
      () => (this.#image ?? this.#file)?.close(),
    );
  }
}

/** The format of a new file, whose name must not promise what it is not, as `.gz` would. */
export function formatFor(path: string, to: ImageFormat | undefined, copy: Copy): ImageFormat {
  const format = formatOfNew(path, { format: to });
  checkName(path, format, { to, onNote: (text) => copy.notes.push(text) });
  return format;
}

export const holeSizeOf = (format: ImageFormat): number => formatEntry(format).create?.holeSize ?? 65536;
