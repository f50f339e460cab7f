import {
  backendOver,
  type Completion,
  checkLayer,
  Disk,
  type DiskFeature,
  type DiskGeometry,
  type DiskRequest,
  dirtyBitmapsOf,
  featuresOf,
  follow,
  forward,
  type LayerChanges,
  type LayerOptions,
  promiseOf,
  roundDown,
  type WriteRequest,
} from "@guestio/disk";
import { invalidArgument } from "@guestio/errors";
import { LogWriter } from "./log-writer.ts";

export interface RecordOptions extends LayerOptions {
  /** The log to make. It must not exist. */
  readonly path: string;
}

export interface RecordingDisk extends Disk {
  /** Logs a note, such as "row 17 committed". It is cut to 33 bytes less than a sector. */
  mark(text: string): void;
}

/** An entry and its text have to fit in a sector. */
const MIN_SECTOR_SIZE = 512;

/** A change is logged when it has succeeded, so none that is in flight can come before a flush. */
class Recorder implements LayerChanges {
  readonly supports: readonly DiskFeature[];
  readonly keepOpen: boolean;
  readonly log: LogWriter;
  bytesBounced = 0;
  readonly #disk: Disk;
  readonly #sectorSize: number;

  constructor(disk: Disk, { path, keepOpen = false }: RecordOptions) {
    // The log has requests as they were made. A flush that stood in for FUA would claim to cover other writes.
    this.supports = [...new Set<DiskFeature>([...featuresOf(disk), "fua", "writeZeroes"])];
    this.keepOpen = keepOpen;
    this.#disk = disk;
    this.#sectorSize = Math.max(disk.sectorSize, MIN_SECTOR_SIZE);
    this.log = new LogWriter(path, this.#sectorSize);
  }

  geometry({ size }: DiskGeometry): Partial<DiskGeometry> {
    return { sectorSize: this.#sectorSize, size: roundDown(size, this.#sectorSize) };
  }

  dirtyBitmaps() {
    return dirtyBitmapsOf(this.#disk);
  }

  start(request: DiskRequest, completion: Completion): void {
    if (request.kind === "read" || request.kind === "extents") forward(this.#disk, request, completion);
    else follow(this.#record(request), completion);
  }

  close(): void {
    this.log.close();
  }

  async #record(request: Exclude<DiskRequest, { kind: "read" | "extents" }>): Promise<void> {
    this.log.checkUsable();
    switch (request.kind) {
      case "write":
        return this.#write(request);
      case "writeZeroes":
        await this.#send(request);
        return this.log.zeroes(request.offset, request.length, request.fua === true);
      case "discard":
        await this.#send(request);
        return this.log.discard(request.offset, request.length);
      case "resize":
        return this.#resize(request.size);
      case "flush": {
        const finish = this.log.startFlush();
        await this.#send(request);
        return finish();
      }
    }
  }

  async #write({ offset, buffers, fua = false }: WriteRequest): Promise<void> {
    // A guest can change its pages at any time, so the disk and the log are both given one copy.
    const data = new Uint8Array(buffers.length);
    buffers.readAt(0, data);
    this.bytesBounced += data.length;
    await this.#disk.write(offset, data, { fua });
    this.log.write(offset, data, fua);
  }

  /** The format has no entry for a resize, so new space is logged as zeroes, and is never left uninitialized. */
  async #resize(size: number): Promise<void> {
    const before = roundDown(this.#disk.size, this.#sectorSize);
    await this.#disk.resize(size);
    if (size > before) this.log.zeroes(before, size - before, false);
    if (size < before) this.log.discard(size, before - size);
  }

  #send(request: DiskRequest): Promise<void> {
    return promiseOf((completion) => forward(this.#disk, request, completion));
  }
}

class DiskWithRecorder extends Disk implements RecordingDisk {
  readonly #recorder: Recorder;

  constructor(inner: Disk, recorder: Recorder) {
    super(backendOver(inner, recorder));
    this.#recorder = recorder;
  }

  mark(text: string) {
    if (typeof text !== "string") throw invalidArgument(`mark: it takes a text, not ${String(text)}`);
    this.#recorder.log.mark(text);
  }
}

/** Logs every change and flush in the format of dm-log-writes, for `guestio crash` to explore. */
export function record(inner: Disk, options: RecordOptions): RecordingDisk {
  checkLayer("record", inner, options ?? {}, ["path"]);
  if (typeof options?.path !== "string" || options.path === "") throw invalidArgument("record: it needs a log's path");
  const recorder = new Recorder(inner, options);
  return new DiskWithRecorder(inner, recorder);
}
