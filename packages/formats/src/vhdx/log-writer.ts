import { allParts, roundDown } from "@guestio/disk";
import type { ImageFile } from "../image-file.ts";
import { durably, type Header, MiB, NO_GUID, newGuid } from "./header.ts";
import { encodeEntry } from "./log-entry.ts";

/** So many descriptors share a sector with the entry's header. QEMU refuses an image in which the two disagree. */
const MAX_PAGES_PER_ENTRY = 14;

/** New content for a page of metadata, and the page's offset in the file. */
export type PageChange = readonly [offset: number, bytes: Uint8Array];

/**
 * Changes metadata through the log, one call at a time.
 *
 * An entry's pages are durable in their places before the next entry is written, so each entry is a whole sequence.
 * Entries take turns in the log's two halves. One of them is then always intact, and no reader can take a stale entry
 * for the successor of a new one, as QEMU does where they touch.
 */
export class LogWriter {
  readonly #file: ImageFile;
  readonly #header: Header;
  readonly #logGuid = newGuid();
  #sequence = 0n;
  #half = 0;
  /** The pages of the latest entry, until they are known to be durable in their places. */
  #unapplied: readonly PageChange[] = [];
  /** A failed update of the header may have landed all the same. */
  #mayBeInHeader = false;

  constructor(file: ImageFile, header: Header) {
    this.#file = file;
    this.#header = header;
  }

  /** The file's length must be durable. After a failure, each page may come to be old or new. */
  async commit(pages: readonly PageChange[]): Promise<void> {
    await this.#apply();
    for (let first = 0; first < pages.length; first += MAX_PAGES_PER_ENTRY) {
      await this.#log(pages.slice(first, first + MAX_PAGES_PER_ENTRY));
      await this.#apply();
    }
  }

  /** Marks the log as empty, without which QEMU does not open the image read-only. */
  async close(): Promise<void> {
    await this.#apply();
    if (this.#mayBeInHeader) await this.#header.update({ logGuid: NO_GUID });
  }

  async #log(pages: readonly PageChange[]): Promise<void> {
    const { log } = this.#header;
    const tail = (this.#half * log.length) / 2;
    const length = BigInt(roundDown(this.#file.length, MiB));
    const lengths = { flushedFileLength: length, neededFileLength: length };
    const entry = encodeEntry({ tail, sequence: ++this.#sequence, logGuid: this.#logGuid, ...lengths }, pages);
    await durably(this.#file, () => this.#file.writeBytes(log.offset + tail, entry));
    this.#half = 1 - this.#half;
    // Only now, as a header that names a log without a valid entry is corrupt (2.3.3).
    this.#mayBeInHeader = true;
    if (!this.#header.logGuid) await this.#header.update({ logGuid: this.#logGuid });
    this.#unapplied = pages;
  }

  async #apply(): Promise<void> {
    const pages = this.#unapplied;
    if (pages.length === 0) return;
    await durably(this.#file, () => allParts(pages.map(([offset, bytes]) => this.#file.writeBytes(offset, bytes))));
    this.#unapplied = [];
  }
}
