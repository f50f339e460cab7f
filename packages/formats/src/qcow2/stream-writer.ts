import { promisify } from "node:util";
import zlib from "node:zlib";
import { type Disk, DiskError, roundUp } from "@guestio/disk";
import { invalidArgument } from "@guestio/errors";
import { ImageFile, viewOf } from "../image-file.ts";
import { type CreateQcow2Options, encodeHeader, type Settings, settingsOf } from "./create.ts";
import { ENTRY_SIZE, setCompressed, setExclusive } from "./entries.ts";
import { l1EntriesFor, MAX_REFCOUNT_TABLE_SIZE, type Qcow2Compression } from "./header.ts";
import { encodeRefcounts } from "./refcount-area.ts";

const WRITE_SIZE = 2 ** 20;
/** Clusters that do not shrink are put aside up to this many bytes, as each group of them starts with padding. */
const PLAIN_GROUP_SIZE = 4 * 2 ** 20;
/** Each one takes a few hundred KiB of zlib's. */
const COMPRESSING_AT_ONCE = 16;

type Compress = (bytes: Uint8Array) => Promise<Uint8Array>;

function compressorFor({ compression, clusterSize, version }: Settings): Compress {
  if (compression === undefined) return async (bytes) => bytes;
  if (compression === "zlib") {
    const deflate = promisify(zlib.deflateRaw);
    // QEMU inflates with a window of 4 KiB. Level 5 takes a fifth less time than 6, for 0.2% more bytes.
    return (bytes) => deflate(bytes, { level: 5, windowBits: 12, memLevel: 9, chunkSize: clusterSize + 64 });
  }
  if (compression !== "zstd") throw invalidArgument(`qcow2: the compression is zlib or zstd, not ${compression}`);
  if (version === 2) throw invalidArgument("qcow2: version 2 has no zstd");
  const { zstdCompress } = zlib as {
    zstdCompress?: (bytes: Uint8Array, done: (error: Error | null, packed: Buffer) => void) => void;
  };
  if (zstdCompress) return promisify(zstdCompress);
  throw new DiskError("DISK_UNSUPPORTED", `writing zstd needs Node 22.15 or later, and this is ${process.version}`);
}

/**
 * Writes a new image, compressed or not, from front to back, so the size need not be known until the end:
 *
 *     | header | clusters, each L2 table after those that it maps | L1 table | refcount table | refcount blocks |
 *
 * The header is written last. Until then the file is no image.
 */
export class Qcow2StreamWriter {
  /** Writes cover whole clusters of this size, but for the last. */
  readonly holeSize: number;
  readonly #file: ImageFile;
  readonly #settings: Settings;
  readonly #compress: Compress;
  readonly #compressing: Promise<unknown>[] = [];
  #started = 0;
  #stored: Promise<void> = Promise.resolve();
  readonly #l1 = new Map<number, number>();
  readonly #l2: Uint8Array;
  #l2Index: number | undefined;
  #plain: { readonly at: number; readonly bytes: Uint8Array }[] = [];
  #refcounts = new Uint16Array(1024);
  readonly #unwritten = new Uint8Array(WRITE_SIZE);
  #end: number;

  constructor(file: Disk, options: Omit<CreateQcow2Options, "size" | "backing">, compression?: Qcow2Compression) {
    this.#settings = { ...settingsOf({ ...options, size: 0 }), compression };
    this.#file = ImageFile.on(file);
    this.#compress = compressorFor(this.#settings);
    this.holeSize = this.#settings.clusterSize;
    this.#l2 = new Uint8Array(this.holeSize);
    this.#refcounts[0] = 1;
    this.#end = 0;
    this.#stored = this.#append(this.#l2);
    // The first `write` or `finish` hears of a failure.
    this.#stored.catch(() => {});
  }

  /** Offsets must rise from call to call. The caller need not wait in between, but leaves `bytes` alone until then. */
  write(offset: number, bytes: Uint8Array): Promise<void> {
    const { clusterSize } = this.#settings;
    for (let done = 0; done < bytes.length; done += clusterSize) {
      const cluster = padded(bytes.subarray(done, done + clusterSize), clusterSize);
      const lane = this.#started++ % COMPRESSING_AT_ONCE;
      const packing = Promise.resolve(this.#compressing[lane]).then(() => this.#compress(cluster));
      this.#compressing[lane] = packing.catch(() => {});
      this.#stored = this.#stored.then(async () => this.#store(offset + done, cluster, await packing));
    }
    return this.#stored;
  }

  async finish(size: number): Promise<void> {
    const settings = { ...this.#settings, ...settingsOf({ ...this.#settings, size }) };
    await this.#stored;
    await this.#closeTable();
    const l1 = new Uint8Array(l1EntriesFor(size, settings.clusterSize) * ENTRY_SIZE);
    for (const [index, table] of this.#l1) setExclusive(viewOf(l1), index * ENTRY_SIZE, table);
    const l1Offset = await this.#appendClusters(l1);
    const places = { l1Offset, ...(await this.#appendRefcounts()) };
    await this.#writeOut(this.#end % WRITE_SIZE);
    await this.#file.writeBytes(0, encodeHeader(settings, places));
  }

  async #store(offset: number, cluster: Uint8Array, packed: Uint8Array): Promise<void> {
    const { clusterSize, refcountBits } = this.#settings;
    const perTable = clusterSize / ENTRY_SIZE;
    const l2Index = Math.floor(offset / clusterSize / perTable);
    if (l2Index !== this.#l2Index) await this.#closeTable();
    this.#l2Index = l2Index;
    const at = ((offset / clusterSize) % perTable) * ENTRY_SIZE;
    if (packed.length >= clusterSize) {
      this.#plain.push({ at, bytes: new Uint8Array(cluster) });
      if (this.#plain.length * clusterSize >= PLAIN_GROUP_SIZE) await this.#appendPlain();
      return;
    }
    // A cluster of the file counts one reference for each compressed one that touches it.
    const sharers = this.#refcounts[Math.floor(this.#end / clusterSize)] ?? 0;
    if (sharers === 2 ** Math.min(refcountBits, 16) - 1) await this.#pad();
    setCompressed(viewOf(this.#l2), at, clusterSize, this.#end, packed.length);
    this.#reference(this.#end, packed.length);
    await this.#append(packed);
  }

  async #appendPlain(): Promise<void> {
    for (const { at, bytes } of this.#plain) setExclusive(viewOf(this.#l2), at, await this.#appendClusters(bytes));
    this.#plain = [];
  }

  async #closeTable(): Promise<void> {
    if (this.#l2Index === undefined) return;
    await this.#appendPlain();
    this.#l1.set(this.#l2Index, await this.#appendClusters(this.#l2));
    this.#l2.fill(0);
  }

  async #appendRefcounts(): Promise<{ tableOffset: number; tableClusters: number }> {
    const tableOffset = this.#end;
    const { tableClusters, parts } = encodeRefcounts(this.#settings, this.#refcounts, tableOffset / this.holeSize);
    if (tableClusters * this.holeSize > MAX_REFCOUNT_TABLE_SIZE) throw this.#file.full();
    for (const part of parts) await this.#append(part);
    return { tableOffset, tableClusters };
  }

  /** Gives bytes whole clusters of their own, and returns where those start. */
  async #appendClusters(bytes: Uint8Array): Promise<number> {
    await this.#pad();
    const offset = this.#end;
    this.#reference(offset, bytes.length);
    await this.#append(bytes);
    await this.#pad();
    return offset;
  }

  #pad(): Promise<void> {
    return this.#append(new Uint8Array(roundUp(this.#end, this.holeSize) - this.#end));
  }

  #reference(offset: number, length: number): void {
    const end = Math.ceil((offset + length) / this.holeSize);
    if (end > this.#refcounts.length) {
      const larger = new Uint16Array(2 * end);
      larger.set(this.#refcounts);
      this.#refcounts = larger;
    }
    for (let index = Math.floor(offset / this.holeSize); index < end; index++) (this.#refcounts[index] as number)++;
  }

  async #append(bytes: Uint8Array): Promise<void> {
    for (let done = 0; done < bytes.length; ) {
      const part = bytes.subarray(done, done + WRITE_SIZE - (this.#end % WRITE_SIZE));
      this.#unwritten.set(part, this.#end % WRITE_SIZE);
      this.#end += part.length;
      done += part.length;
      if (this.#end % WRITE_SIZE === 0) await this.#writeOut(WRITE_SIZE);
    }
  }

  async #writeOut(length: number): Promise<void> {
    await this.#file.growTo(this.#end);
    await this.#file.writeBytes(this.#end - length, this.#unwritten.subarray(0, length));
  }
}

function padded(bytes: Uint8Array, length: number): Uint8Array {
  if (bytes.length === length) return bytes;
  const whole = new Uint8Array(length);
  whole.set(bytes);
  return whole;
}
