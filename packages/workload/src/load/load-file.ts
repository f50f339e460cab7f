import type { Disk } from "@guestio/disk";
import type { Job } from "../jobs/job.ts";
import type { Region } from "./blocks.ts";
import { closeSoon } from "./file-pool.ts";
import { type Order, sampled } from "./orders.ts";
import type { Random } from "./random.ts";
import { type Stream, streamsOf } from "./stream.ts";

/** One of a job's disks, and where its next requests go. */
export class LoadFile {
  readonly disk: Disk;
  readonly reads: Stream;
  /** The stream of writes and trims. */
  readonly changes: Stream;
  /** The bytes of one pass. */
  readonly bytes: number;
  bytesLeft = 0;

  constructor(disk: Disk, job: Job, region: Region, random: Random) {
    const { reads, changes } = streamsOf(job, region, random);
    this.disk = disk;
    this.reads = reads;
    this.changes = changes;
    this.bytes = Math.max(reads.blocks.bytes, changes.blocks.bytes);
  }

  rewind(): void {
    this.reads.order.rewind();
    this.changes.order.rewind();
  }
}

/** Picks the file for each request, as `file_service_type` says. A pass ends when every file has had its bytes. */
export class FileRotation {
  readonly #files: readonly LoadFile[];
  readonly #random: Random | undefined;
  readonly #width: number;
  readonly #requestsPerFile: number;
  /** A skewed choice has no passes, as it would even out if it had to finish every file. */
  readonly #skewed: Order | undefined;
  /** The files that take turns now, and the number of those that have been taken in. */
  #window: LoadFile[] = [];
  #entered = 0;
  #position = -1;
  #turnsLeft = 0;

  constructor(files: readonly LoadFile[], job: Job, random: Random) {
    const { fileService: service, openFiles = files.length } = job;
    this.#files = files;
    this.#random = service.kind === "random" ? random : undefined;
    this.#width = service.kind === "sequential" ? 1 : openFiles;
    this.#requestsPerFile = job.requestsPerFile;
    if ("parameter" in service) this.#skewed = sampled({ count: files.length, bytes: files.length }, service, random);
  }

  rewind(): void {
    this.#window = [];
    this.#entered = 0;
    this.#position = -1;
  }

  next(): LoadFile {
    if (this.#skewed) return this.#files[this.#skewed.next()] as LoadFile;
    const last = this.#window[this.#position];
    if (last !== undefined && last.bytesLeft > 0 && --this.#turnsLeft > 0) return last;
    if (last !== undefined && last.bytesLeft <= 0) {
      closeSoon(last.disk);
      this.#window.splice(this.#position--, 1);
    }
    this.#fillWindow();
    const { length } = this.#window;
    this.#position = this.#random ? this.#random.below(length) : (this.#position + 1) % length;
    this.#turnsLeft = this.#requestsPerFile;
    return this.#window[this.#position] as LoadFile;
  }

  #fillWindow(): void {
    if (this.#window.length === 0 && this.#entered === this.#files.length) this.rewind();
    while (this.#window.length < this.#width && this.#entered < this.#files.length) {
      const file = this.#files[this.#entered++] as LoadFile;
      file.bytesLeft = file.bytes;
      this.#window.push(file);
    }
  }
}
