import { coalesce, roundDown, roundUp } from "@guestio/disk";
import { type ImageFile, viewOf } from "./image-file.ts";
import { remainder } from "./units.ts";

/** What a page costs in memory besides its bytes. */
const PAGE_OVERHEAD = 512;
/** A direct write of less than a file system's block makes all others to the file wait. */
const WRITE_UNIT = 4096;

/** A search for a page to drop gives up after this many that must stay, and a later search makes up for it. */
const MAX_PINNED_PAGES_SKIPPED = 16;

/** Changes `view`, in which the bytes to be changed start at `at`. */
type Patch = (view: DataView, at: number) => void;

interface Change {
  readonly at: number;
  readonly length: number;
  readonly patch: Patch;
}

interface Page {
  readonly loaded: Promise<DataView>;
  view: DataView | undefined;
  wasUsed: boolean;
}

interface PageWriter {
  readonly waiting: Change[];
  readonly write: () => Promise<void>;
  users: number;
}

/**
 * A bounded cache of an image's tables, in aligned pages.
 *
 * It never shows what the file does not hold: a change appears only once it has been written. So a request that
 * finds a mapping here may be acknowledged, even if the process is killed right after.
 */
export class TableCache {
  readonly pageSize: number;
  readonly #file: ImageFile;
  readonly #maxPages: number;
  readonly #pages = new Map<number, Page>();
  readonly #writers = new Map<number, PageWriter>();
  /** The hand of the clock. A Map's iterator stays valid as entries come and go. */
  #hand = this.#pages.entries();

  constructor(file: ImageFile, pageSize: number, budget: number) {
    this.#file = file;
    this.pageSize = pageSize;
    this.#maxPages = Math.max(1, Math.floor(budget / (pageSize + PAGE_OVERHEAD)));
  }

  /** Where `offset` lies in its page. */
  placeOf(offset: number): number {
    return remainder(offset, this.pageSize);
  }

  /** The page that holds `offset`, if it is in memory. */
  peek(offset: number): DataView | undefined {
    const page = this.#pages.get(Math.floor(offset / this.pageSize));
    if (page === undefined) return undefined;
    page.wasUsed = true;
    return page.view;
  }

  /** The page that holds `offset`. */
  load(offset: number): Promise<DataView> {
    const index = Math.floor(offset / this.pageSize);
    const page = this.#pages.get(index) ?? this.#fetch(index);
    page.wasUsed = true;
    return page.loaded;
  }

  /** Changes bytes of one page, in the file and then here. Changes that wait for the same page share a write. */
  async update(offset: number, length: number, patch: Patch): Promise<void> {
    const index = Math.floor(offset / this.pageSize);
    const writer = this.#writers.get(index) ?? this.#addWriter(index);
    writer.waiting.push({ at: this.placeOf(offset), length, patch });
    writer.users++;
    try {
      await writer.write();
    } finally {
      if (--writer.users === 0) this.#writers.delete(index);
    }
  }

  /** Drops what is known of a range, which is about to hold another table. */
  forget(offset: number, length: number): void {
    for (let at = offset; at < offset + length; at += this.pageSize) this.#pages.delete(Math.floor(at / this.pageSize));
  }

  #fetch(index: number): Page {
    this.#makeRoom();
    const loaded = this.#file.readBytes(index * this.pageSize, this.pageSize).then(
      (bytes) => {
        page.view = viewOf(bytes);
        return page.view;
      },
      (error: unknown) => {
        if (this.#pages.get(index) === page) this.#pages.delete(index);
        throw error;
      },
    );
    const page: Page = { loaded, view: undefined, wasUsed: false };
    this.#pages.set(index, page);
    return page;
  }

  /** A page that is being written stays: read again meanwhile, it could miss that write for good. */
  #makeRoom(): void {
    for (let skipped = 0; skipped < MAX_PINNED_PAGES_SKIPPED && this.#pages.size >= this.#maxPages; ) {
      const next = this.#hand.next();
      if (next.done) {
        this.#hand = this.#pages.entries();
        continue;
      }
      const [index, page] = next.value;
      if (this.#writers.has(index)) skipped++;
      else if (page.wasUsed) page.wasUsed = false;
      else this.#pages.delete(index);
    }
  }

  #addWriter(index: number): PageWriter {
    const waiting: Change[] = [];
    const writer = { waiting, users: 0, write: coalesce(() => this.#write(index, waiting.splice(0))) };
    this.#writers.set(index, writer);
    return writer;
  }

  async #write(index: number, changes: readonly Change[]): Promise<void> {
    const page = await this.load(index * this.pageSize);
    const unit = Math.min(this.pageSize, WRITE_UNIT);
    const start = changes.reduce((least, { at }) => Math.min(least, roundDown(at, unit)), this.pageSize);
    const end = changes.reduce((most, { at, length }) => Math.max(most, roundUp(at + length, unit)), 0);
    const sectors = new Uint8Array(page.buffer, page.byteOffset + start, end - start);
    const draft = sectors.slice();
    const view = viewOf(draft);
    for (const { at, patch } of changes) patch(view, at - start);
    await this.#file.replaceBytes(index * this.pageSize + start, sectors, draft);
    sectors.set(draft);
  }
}
