import { fstatSync } from "node:fs";
import { open } from "node:fs/promises";
import type { RequestBuffers } from "@guestio/guestmem";
import { addonProblem } from "@guestio/native";
import type {
  CompletionBackend,
  DiskFeature,
  DiskGeometry,
  DiskRequest,
  ReadRequest,
  WriteRequest,
} from "../../backend.ts";
import { type Completion, follow, promiseOf } from "../../completion.ts";
import { zeroByWriting } from "../../dispatcher.ts";
import { roundDown, roundUp } from "../../geometry.ts";
import type { Engine } from "./engines/engine.ts";
import { FileIo } from "./file-io.ts";
import { Flusher } from "./flusher.ts";
import { closeHostFile, type HostFile } from "./host-file.ts";
import { probeBlockDevice } from "./probe.ts";
import { FileSpace } from "./space.ts";

export interface FileSettings {
  /** What the user sees. This backend's own sectors are larger if the device demands it. */
  readonly sectorSize: number;
  readonly bounceBudget: number | undefined;
  readonly minSize?: number;
}

/** A file or block device, in the smallest sectors that the kernel takes. */
export class FileBackend implements CompletionBackend<DiskFeature> {
  readonly name: string;
  readonly engine: string;
  readonly supports: DiskFeature[] = [];
  /** Under the kernel's limit for one call, which is just short of 2 GiB. */
  readonly maxTransfer = 2 ** 30;
  readonly #file: HostFile;
  readonly #settings: FileSettings;
  readonly #blockSize: number;
  readonly #io: FileIo;
  readonly #space: FileSpace;
  readonly #flusher: Flusher;
  #length: number;

  constructor(file: HostFile, engine: Engine, settings: FileSettings) {
    this.name = file.path;
    this.engine = engine.name;
    this.#file = file;
    this.#settings = settings;
    this.#blockSize = Math.max(settings.sectorSize, file.alignment.offset);
    this.#io = new FileIo(engine, file.handle.fd, file.alignment, settings.bounceBudget);
    this.#space = new FileSpace(file);
    this.#flusher = new Flusher(() => engine.dataSync(file.handle.fd));
    this.#io.certainLength = file.length;
    this.#length = Math.max(file.length, file.isBlockDevice ? 0 : (settings.minSize ?? 0));
    // `Disk` would stand in for FUA with promises, and so neither that nor a flush could end within the call.
    if (engine.dataSyncNow) this.supports.push("fua");
    if (!file.isBlockDevice) this.supports.push("resize");
    if (addonProblem() !== undefined) return;
    this.supports.push("discard", "writeZeroes");
    if (!file.isBlockDevice) this.supports.push("extents");
  }

  get geometry(): DiskGeometry {
    return this.geometryIn(this.#blockSize);
  }

  get bytesBounced(): number {
    return this.#io.bytesBounced;
  }

  /** The file's length in bytes, once the writes under way are done. */
  get length(): number {
    return this.#length;
  }

  /** A file's last, partial sector counts as a whole one that ends in zeroes. A device cannot grow to fill one. */
  geometryIn(sectorSize: number): DiskGeometry {
    const { isBlockDevice, physicalSectorSize, readOnly, punchesHoles } = this.#file;
    const size = (isBlockDevice ? roundDown : roundUp)(this.#length, sectorSize);
    return { size, sectorSize, physicalSectorSize, readOnly, afterDiscard: punchesHoles ? "zeroes" : "unspecified" };
  }

  /** Takes note of a request as the user made it, before it is widened to whole blocks. */
  expect(request: DiskRequest): void {
    if (request.kind === "write") this.#length = Math.max(this.#length, request.offset + request.buffers.length);
  }

  start(request: DiskRequest, caller: Completion): void {
    const isFua = (request.kind === "write" || request.kind === "writeZeroes") && request.fua;
    const completion = isFua ? this.#flushingBefore(caller) : caller;
    if (request.kind === "read" || request.kind === "write") this.#transfer(request, completion);
    else follow(this.#serve(request), completion);
  }

  #serve(request: Exclude<DiskRequest, ReadRequest | WriteRequest>): Promise<void> | void {
    switch (request.kind) {
      case "flush":
        return this.#flush();
      case "discard":
        return this.#discard(request.offset, request.length);
      case "writeZeroes":
        return this.#writeZeroes(request.offset, request.length, Boolean(request.keepAllocated));
      case "extents":
        return this.#space.pushRuns(request, this.#blockSize, this.#io.certainLength);
      case "resize":
        return this.#resize(request.size);
    }
  }

  #flush(): Promise<void> | void {
    const { engine } = this.#io;
    if (!engine.dataSyncNow) return this.#flusher.flush();
    this.#flusher.flushNow(() => engine.dataSyncNow?.(this.#file.handle.fd));
  }

  #flushingBefore(caller: Completion): Completion {
    const resolve = () => {
      let flushing: Promise<void> | void;
      try {
        flushing = this.#flush();
      } catch (error) {
        return caller.reject(error);
      }
      follow(flushing, caller);
    };
    return { resolve, reject: (error) => caller.reject(error) };
  }

  #transfer(request: ReadRequest | WriteRequest, completion: Completion): void {
    const isWrite = request.kind === "write";
    if (isWrite && request.offset + request.buffers.length > this.#length) this.#writePastEnd(request, completion);
    else this.#io.start(isWrite, request.offset, request.buffers, completion);
  }

  #writePastEnd(request: WriteRequest, completion: Completion): void {
    const { offset, buffers } = request;
    if (this.#blockSize === this.#settings.sectorSize) this.expect(request);
    const length = this.#lengthToWrite(offset, buffers.length);
    if (length === buffers.length) this.#io.start(true, offset, buffers, completion);
    else follow(this.#writeThroughCache(offset, buffers.subrange(0, length)), completion);
  }

  refreshSize(): void {
    const { size } = (this.#file.isBlockDevice ? probeBlockDevice : fstatSync)(this.#file.handle.fd);
    this.#length = Math.max(this.#length, size);
    this.#io.certainLength = Math.max(this.#io.certainLength, size);
  }

  close(): Promise<void> {
    this.#io.engine.close?.();
    return closeHostFile(this.#file);
  }

  /** Leaves out the padding that made a whole block of the file's end. */
  #lengthToWrite(offset: number, length: number): number {
    const isPadded = this.#blockSize > this.#settings.sectorSize && offset + length > this.#length;
    return isPadded ? roundUp(this.#length, this.#settings.sectorSize) - offset : length;
  }

  /** For a last, partial block: a direct write would have to be whole, and so would make the file longer. */
  async #writeThroughCache(offset: number, buffers: RequestBuffers): Promise<void> {
    const cached = await open(`/proc/self/fd/${this.#file.handle.fd}`, "r+");
    try {
      const io = new FileIo(this.#io.engine, cached.fd, { memory: 1, offset: 1 }, undefined);
      await promiseOf((completion) => io.start(true, offset, buffers, completion));
      if (this.#file.sync !== undefined) await cached.sync();
    } finally {
      await cached.close();
    }
  }

  async #discard(offset: number, length: number): Promise<void> {
    if (await this.#space.tryDiscard(offset, length)) return;
    // The geometry has promised zeroes.
    if (this.#file.punchesHoles) await this.#writeZeroes(offset, length, true);
  }

  async #writeZeroes(offset: number, length: number, keepAllocated: boolean): Promise<void> {
    if (await this.#space.tryZero(offset, length, keepAllocated)) return;
    await zeroByWriting(offset, length, (write) => promiseOf((completion) => this.start(write, completion)));
  }

  async #resize(size: number): Promise<void> {
    await this.#file.handle.truncate(size);
    this.#length = this.#io.certainLength = size;
  }
}
