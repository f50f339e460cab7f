import { createHash } from "node:crypto";
import { coalesce, type Disk, DiskError, dataRunsOf, eachInFlight, roundUp } from "@guestio/disk";
import { messageOf } from "@guestio/errors";
import { struct, u32le, u64le, utf8 } from "@guestio/layout";
import { announce } from "../notices.ts";
import { BITMAP_PAGE_SIZE, loadSectorSets, SECTORS_PER_PAGE, SectorSet } from "../sector-set.ts";
import { slice } from "../slice.ts";

const MAGIC = "guestio cache";
const VERSION = 1;
const HEADER_SIZE = 4096;

const header = struct("cache header", {
  magic: utf8(16),
  version: u32le,
  blockSize: u32le,
  size: u64le,
  /** The SHA-256 of the source's version, in hex. It is empty while the blocks are of no known version. */
  source: utf8(64),
});

/** What the blocks in a file are copies of. */
export interface Origin {
  readonly size: number;
  readonly blockSize: number;
  readonly version: string | undefined;
}

/**
 * A cache's file: a header, a bit for each block that it holds, and a sparse image of those blocks.
 *
 * A block gets its bit only after a flush has made it durable, so bits may land at any time or never, and no crash
 * leaves a bit without its data. After the first failure nothing more is stored, as a flush reports a loss only once.
 */
export class BlockStore {
  readonly file: Disk;
  /** Where the image starts in the file. */
  readonly dataStart: number;
  readonly present = new SectorSet();
  readonly #blockSize: number;
  readonly #flushData = coalesce(() => this.#attempt(() => this.file.flush()));
  readonly #saveBits = coalesce(() => this.#attempt(() => this.#writeBitmap()));
  #hasFailed = false;

  /** Takes up the blocks in `file` if they are from `origin`, and otherwise empties it. */
  static async open(file: Disk, origin: Origin): Promise<BlockStore> {
    const store = new BlockStore(file, origin);
    const { blockSize, size, version } = origin;
    const source = version === undefined ? "" : createHash("sha256").update(version).digest("hex");
    const wanted = { magic: MAGIC, version: VERSION, blockSize, size: BigInt(size), source };
    const length = store.dataStart + roundUp(size, blockSize);
    const found = await readHeader(file);
    const isSame = found.source === source && found.size === wanted.size && found.blockSize === blockSize;
    if (isSame && source !== "" && file.size === length) {
      const bitmap = slice(file, { start: HEADER_SIZE, size: store.dataStart - HEADER_SIZE, keepOpen: true });
      await loadSectorSets(bitmap, store.present);
      return store;
    }
    if (source === "") announce(() => `${file.name}: the source has no known version, so the cache starts empty`);
    else if (found.source !== "") announce(() => `${file.name}: the source has changed, so the cache is dropped`);
    // The header disowns the old blocks before they go, and names the source only once they are gone for good.
    if (file.size < HEADER_SIZE) await file.resize(HEADER_SIZE);
    await writeHeader(file, { ...wanted, source: "" });
    await file.resize(HEADER_SIZE);
    await file.resize(length);
    await file.flush();
    await writeHeader(file, wanted);
    return store;
  }

  private constructor(file: Disk, { size, blockSize }: Origin) {
    this.file = file;
    this.#blockSize = blockSize;
    this.dataStart = HEADER_SIZE + Math.ceil(size / blockSize / SECTORS_PER_PAGE) * BITMAP_PAGE_SIZE;
  }

  get hasFailed(): boolean {
    return this.#hasFailed;
  }

  /** Stores whole blocks, from block `first` on. It never fails: a block that could not be stored stays missing. */
  async put(first: number, bytes: Uint8Array): Promise<void> {
    const offset = this.dataStart + first * this.#blockSize;
    await this.#attempt(() =>
      eachInFlight(dataRunsOf(bytes, this.#blockSize), (run) =>
        this.file.write(offset + run.offset, bytes.subarray(run.offset, run.offset + run.length)),
      ),
    );
    await this.#flushData();
    await this.putZeroes(first, first + bytes.length / this.#blockSize);
  }

  /** As `put`, for blocks of zeroes. The file began as one hole, so they need only their bits. */
  async putZeroes(first: number, end: number): Promise<void> {
    if (this.#hasFailed) return;
    this.present.add(first, end);
    await this.#saveBits();
  }

  /** Forgets every block, as the file cannot be read. */
  abandon(error: unknown): void {
    this.#fail(error);
    this.present.clear();
  }

  async close(): Promise<void> {
    await this.#flushData();
    await this.file.close();
  }

  async #attempt(task: () => Promise<void>): Promise<void> {
    if (!this.#hasFailed) await task().catch((error) => this.#fail(error));
  }

  #fail(error: unknown): void {
    if (!this.#hasFailed) announce(() => `${messageOf(error)}; the cache keeps nothing more, and reads go on`);
    this.#hasFailed = true;
  }

  #writeBitmap(): Promise<void> {
    const pages = [...this.present.unsaved];
    this.present.unsaved.clear();
    return eachInFlight(pages, (page) =>
      this.file.write(HEADER_SIZE + page * BITMAP_PAGE_SIZE, this.present.snapshot(page)),
    );
  }
}

/** A cache empties its file, so it takes none that could be something else. */
async function readHeader(file: Disk) {
  const bytes = new Uint8Array(HEADER_SIZE);
  await file.read(0, bytes.subarray(0, Math.min(file.size, HEADER_SIZE)));
  const fields = header.decode(bytes);
  // A first open that was killed may have left room for the header, and nothing else.
  if (file.size <= HEADER_SIZE && bytes.every((byte) => byte === 0)) return fields;
  if (fields.magic !== MAGIC) {
    throw new DiskError("DISK_OPEN_FAILED", `${file.name}: it is not a cache file; name one that does not exist yet`);
  }
  if (fields.version !== VERSION) {
    throw new DiskError("DISK_UNSUPPORTED", `${file.name}: the cache has version ${fields.version}, not ${VERSION}`);
  }
  return fields;
}

async function writeHeader(file: Disk, fields: ReturnType<typeof header.decode>): Promise<void> {
  const bytes = new Uint8Array(HEADER_SIZE);
  header.encode(fields, bytes);
  await file.write(0, bytes, { fua: true });
}
