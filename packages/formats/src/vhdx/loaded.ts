import {
  type Completion,
  coalesce,
  type DiskRequest,
  follow,
  forward,
  inParts,
  lengthOf,
  movedTo,
  partOf,
  promiseOf,
  type RangeRequest,
} from "@guestio/disk";
import type { ImageFile } from "../image-file.ts";
import { MappedReader } from "../mapped-reader.ts";
import type { LoadedImage } from "../recovering-image.ts";
import { remainder } from "../units.ts";
import { BlockTable } from "./block-table.ts";
import { type ExaminedVhdx, examineVhdx } from "./examine.ts";
import { durably, type Header, newGuid } from "./header.ts";
import { LogWriter } from "./log-writer.ts";
import type { Metadata } from "./metadata.ts";
import { replayInFile } from "./replay.ts";

/** Serves a fixed or dynamic VHDX, and adds blocks as they are first written. Loading it writes nothing. */
export class LoadedVhdx implements LoadedImage {
  readonly metadata: Metadata;
  readonly #file: ImageFile;
  readonly #header: Header;
  readonly #table: BlockTable;
  readonly #blockSize: number;
  readonly #log: LogWriter;
  readonly #reader: MappedReader;
  /** The log that the image came with. Reads see it in memory, until a change or closing puts it in the file. */
  #unreplayed: ExaminedVhdx | undefined;
  /** The blocks that requests are waiting for. Those that arrive during one round share the next. */
  readonly #wanted = new Set<number>();
  readonly #prepare = coalesce(() => this.#prepareWanted());
  #end: number;
  #isMarkedAsChanged = false;

  private constructor(file: ImageFile, examined: ExaminedVhdx, table: BlockTable) {
    this.metadata = examined.metadata;
    this.#file = file;
    this.#header = examined.header;
    this.#table = table;
    this.#blockSize = examined.metadata.blockSize;
    this.#log = new LogWriter(file, examined.header);
    this.#reader = new MappedReader((offset, length) =>
      table.locate(this.#unreplayed?.replayed ?? file, offset, length),
    );
    this.#unreplayed = examined;
    this.#end = file.disk.readOnly ? 0 : table.endOfUsedSpace();
  }

  static async open(file: ImageFile): Promise<LoadedVhdx> {
    const examined = await examineVhdx(file);
    const table = await BlockTable.read(examined.replayed, examined.metadata);
    if (!file.disk.readOnly) {
      const [problem] = table.findErrors().errors;
      if (problem) throw file.corrupt(problem);
      if (examined.header.log.length === 0) throw file.unsupported("a VHDX without a log can only be read");
    }
    return new LoadedVhdx(file, examined, table);
  }

  start(request: DiskRequest, completion: Completion): void {
    if (request.kind === "read" || request.kind === "extents") this.#reader.start(request, completion);
    else if (request.kind === "flush") follow(this.#file.flush(), completion);
    else if (request.kind === "resize") throw this.#file.unsupported("a VHDX cannot be resized");
    else this.#change(request, completion);
  }

  async close(): Promise<void> {
    if (this.#file.disk.readOnly) return;
    await this.#replay();
    await this.#log.close();
  }

  #change(request: RangeRequest, completion: Completion): void {
    const block = Math.floor(request.offset / this.#blockSize);
    const within = remainder(request.offset, this.#blockSize);
    const start = this.#table.offsetOf(block);
    const needsBlock = request.kind === "write" || (request.kind === "writeZeroes" && request.keepAllocated);
    if (within + lengthOf(request) > this.#blockSize) follow(this.#startEachBlock(request, within), completion);
    else if (start === undefined && !needsBlock) completion.resolve();
    else if (start === undefined || !this.#isMarkedAsChanged) follow(this.#startPrepared(request, block), completion);
    else forward(this.#file.disk, movedTo(request, start + within), completion);
  }

  #startEachBlock(request: RangeRequest, within: number): Promise<void> {
    const base = request.offset - within;
    return inParts(within + lengthOf(request), this.#blockSize, (done, length) =>
      this.#run(partOf(request, base + Math.max(done, within), base + done + length)),
    );
  }

  async #startPrepared(request: RangeRequest, block: number): Promise<void> {
    this.#wanted.add(block);
    await this.#prepare();
    await this.#run(request);
  }

  #run(request: RangeRequest): Promise<void> {
    return promiseOf((completion) => this.#change(request, completion));
  }

  async #replay(): Promise<void> {
    if (this.#unreplayed?.replay) await replayInFile(this.#file, this.#header, this.#unreplayed.replay);
    this.#unreplayed = undefined;
  }

  async #prepareWanted(): Promise<void> {
    const blocks = [...this.#wanted].filter((block) => this.#table.offsetOf(block) === undefined);
    this.#wanted.clear();
    if (!this.#isMarkedAsChanged) {
      await this.#replay();
      // The children of this image tell by the data's GUID that it is no longer what they were made from (2.2.2).
      await this.#header.update({ fileWriteGuid: newGuid(), dataWriteGuid: newGuid() });
      this.#isMarkedAsChanged = true;
    }
    if (blocks.length === 0) return;
    const space = { offset: this.#end, length: blocks.length * this.#blockSize };
    // If the entries survived a crash and the zeroes did not, the guest would read whatever the space held before.
    await durably(this.#file, () => this.#file.clear([space]));
    // A commit that fails may land all the same, so its space is never given out again.
    this.#end += space.length;
    await this.#table.add(blocks, space.offset, (pages) => this.#log.commit(pages));
  }
}
