import { closeSync, fdatasyncSync, ftruncateSync, openSync, writeSync } from "node:fs";
import { DiskError, openFailure, toDiskError } from "@guestio/disk";
import { WRITE_LOG } from "./log-format.ts";

const { entry, extension, flags, superblock } = WRITE_LOG;

interface Header {
  readonly flags: number;
  readonly offset?: number;
  readonly length?: number;
  readonly isZeroes?: boolean;
  readonly overtakenBy?: number;
}

/**
 * Appends to a new log. It writes within each call, into the page cache, so the entries have the order of the calls
 * and the log is whole whenever the process is killed.
 */
export class LogWriter {
  readonly #path: string;
  readonly #descriptor: number;
  readonly #sectorSize: number;
  #end: number;
  #count = 0;
  /** A log with a gap would describe states that the disk never had, so nothing follows a failure. */
  #failure: DiskError | undefined;

  constructor(path: string, sectorSize: number) {
    this.#path = path;
    this.#sectorSize = sectorSize;
    this.#end = sectorSize;
    try {
      this.#descriptor = openSync(path, "wx");
    } catch (error) {
      throw openFailure(path, "create", error);
    }
    try {
      this.#guarded(() => this.#put(0, this.#superblock(sectorSize)));
    } catch (error) {
      closeSync(this.#descriptor);
      throw error;
    }
  }

  /** Throws if nothing can be logged any more. */
  checkUsable(): void {
    if (this.#failure) throw this.#failure;
  }

  write(offset: number, data: Uint8Array, fua: boolean): void {
    this.#append(this.#encode({ flags: fua ? flags.fua : 0, offset, length: data.length }), data);
  }

  /** The format has no such entry, so this is a write whose data is a hole in the log. */
  zeroes(offset: number, length: number, fua: boolean): void {
    this.#append(this.#encode({ flags: fua ? flags.fua : 0, offset, length, isZeroes: true }), length);
  }

  discard(offset: number, length: number): void {
    this.#append(this.#encode({ flags: flags.discard, offset, length }));
  }

  /** Like the kernel, it cuts the text to what fits in the sector before a final zero. */
  mark(text: string): void {
    const sector = new Uint8Array(this.#sectorSize);
    const { written } = new TextEncoder().encodeInto(text, sector.subarray(entry.size, -1));
    sector.set(entry.encode({ sector: 0n, sectorCount: 0n, flags: BigInt(flags.mark), textLength: BigInt(written) }));
    this.#append(sector);
  }

  /**
   * Takes the place of a flush that is about to start, ahead of all that it does not cover. The entry is an empty
   * write until the result is called, so a flush that fails or never ends claims nothing.
   */
  startFlush(): () => void {
    const position = this.#end;
    this.#append(this.#encode({ flags: 0 }));
    const countAtStart = this.#count;
    return () => {
      const header = this.#encode({ flags: flags.flush, overtakenBy: this.#count - countAtStart });
      this.#guarded(() => this.#put(position, header));
    };
  }

  close(): void {
    try {
      if (!this.#failure) this.#guarded(() => fdatasyncSync(this.#descriptor));
    } finally {
      closeSync(this.#descriptor);
      this.#failure ??= new DiskError("DISK_CLOSED", `${this.#path}: the log is closed`);
    }
  }

  #encode({ flags, offset = 0, length = 0, isZeroes = false, overtakenBy = 0 }: Header): Uint8Array {
    const bytes = new Uint8Array(this.#sectorSize);
    const [sector, sectorCount] = [BigInt(offset / this.#sectorSize), BigInt(length / this.#sectorSize)];
    bytes.set(entry.encode({ sector, sectorCount, flags: BigInt(flags), textLength: 0n }));
    if (isZeroes || overtakenBy > 0) {
      bytes.set(extension.encode({ magic: WRITE_LOG.extensionMagic, isZeroes: +isZeroes, overtakenBy }), entry.size);
    }
    return bytes;
  }

  /** `data` is bytes, or the length of a hole. */
  #append(header: Uint8Array, data: Uint8Array | number = 0): void {
    this.#guarded(() => {
      const start = this.#end + header.length;
      this.#put(this.#end, header);
      if (typeof data !== "number") this.#put(start, data);
      else if (data > 0) ftruncateSync(this.#descriptor, start + data);
      this.#end = start + (typeof data === "number" ? data : data.length);
      this.#count++;
      this.#put(0, this.#superblock(superblock.size));
    });
  }

  #superblock(length: number): Uint8Array {
    const { magic, version } = WRITE_LOG;
    const bytes = new Uint8Array(length);
    bytes.set(superblock.encode({ magic, version, entryCount: BigInt(this.#count), sectorSize: this.#sectorSize }));
    return bytes;
  }

  #put(position: number, bytes: Uint8Array): void {
    for (let done = 0; done < bytes.length; ) {
      done += writeSync(this.#descriptor, bytes, done, bytes.length - done, position + done);
    }
  }

  #guarded(action: () => void): void {
    this.checkUsable();
    try {
      action();
    } catch (error) {
      this.#failure = toDiskError(error, `${this.#path}: cannot write the log`);
      throw this.#failure;
    }
  }
}
