import { fstatSync } from "node:fs";
import type { Piece } from "@guestio/guestmem";
import { MappedFile } from "@guestio/native";
import type { Engine, Operation } from "./engine.ts";
import type { SyncEngine } from "./sync.ts";

/** The largest page of any host. A cut inside the mapping's last page raises no fault, so that page is not copied. */
const LAST_PAGE = 64 * 1024;

/** Copies cached reads from a mapping of one file. Whatever the mapping cannot answer for is a plain system call. */
export class MmapEngine implements Engine {
  readonly name = "mmap";
  readonly #sync: SyncEngine;
  #file: MappedFile | undefined;
  /** Reads that end before this come from the mapping. It is unknown until the first read. */
  #end: number | undefined;

  constructor(sync: SyncEngine) {
    this.#sync = sync;
  }

  start(operation: Operation): void {
    if (!operation.isWrite && !operation.isDirect && this.#tryCopy(operation)) operation.completed(operation.length);
    else this.#sync.start(operation);
  }

  dataSync(fd: number): Promise<void> {
    return this.#sync.dataSync(fd);
  }

  dataSyncNow(fd: number): void {
    this.#sync.dataSyncNow(fd);
  }

  close(): void {
    this.#file?.close();
    this.#end = 0;
  }

  #tryCopy({ fd, offset, length, pieces }: Operation): boolean {
    this.#end ??= this.#map(fd);
    if (offset + length > this.#end) return false;
    for (let index = 0, at = offset; index < pieces.length; index++) {
      const piece = pieces[index] as Piece;
      if (!this.#file?.read(at, piece)) {
        // The system call tells what is wrong, and serves all later reads too.
        this.close();
        return false;
      }
      at += piece.length;
    }
    return true;
  }

  #map(fd: number): number {
    try {
      const { size } = fstatSync(fd);
      this.#file = new MappedFile(fd, size);
      return size - LAST_PAGE;
    } catch {
      // An empty file cannot be mapped, and nor can one on some file systems, or one without the addon.
      return 0;
    }
  }
}
