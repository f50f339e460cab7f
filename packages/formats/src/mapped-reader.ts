import {
  allParts,
  type Completion,
  Disk,
  type ExtentsRequest,
  eachInFlight,
  follow,
  forward,
  pushRun,
  type ReadRequest,
  runLimitOf,
} from "@guestio/disk";
import type { RequestBuffers } from "@guestio/guestmem";
import type { ImageFile } from "./image-file.ts";
import type { TableCache } from "./table-cache.ts";
import { SECTOR_SIZE } from "./units.ts";

const RUNS_IN_FLIGHT = 16;
/** An answer to an extents request may stop early, and this keeps one quick. */
const MAX_LOOKUPS_PER_ANSWER = 256;

/**
 * Where the next `length` bytes of an image are. Those of a `stored` run all count as data. A `delegated` run may
 * have holes, which its disk knows of.
 */
export type Run = { readonly length: number } & (
  | { readonly kind: "zero" }
  | { readonly kind: "stored" | "delegated"; readonly disk: Disk; readonly offset: number }
  | { readonly kind: "decoded"; bytes(): Promise<Uint8Array> }
);

/** Gives the run that starts at `offset`. It is not empty, and no longer than `length`. */
export type Locate = (offset: number, length: number) => Run | Promise<Run>;

/** A run in an image's own file. Zeroes for what is missing would pass off a broken download as the disk. */
export function runInFile(file: ImageFile, kind: "stored" | "delegated", offset: number, length: number): Run {
  if (offset + length > file.disk.size) throw cutShort(file, offset, length);
  return { kind, disk: file.disk, offset, length };
}

export const cutShort = (file: ImageFile, offset: number, length: number): Error =>
  file.corrupt(`${length} bytes at ${offset} reach beyond the file's end (was it cut short?)`);

/** Calls `use` with the page that holds `offset` and the place in it, at once if the page is in memory. */
export function withPage(
  tables: TableCache,
  offset: number,
  use: (page: DataView, place: number) => Run | Promise<Run>,
): Run | Promise<Run> {
  const place = tables.placeOf(offset);
  const page = tables.peek(offset);
  return page ? use(page, place) : tables.load(offset).then((loaded) => use(loaded, place));
}

/** Serves the reads and the extents of a format that can say where each byte is. */
export class MappedReader {
  bytesBounced = 0;
  readonly #locate: Locate;

  constructor(locate: Locate) {
    this.#locate = locate;
  }

  start(request: ReadRequest | ExtentsRequest, completion: Completion): void {
    if (request.kind === "extents") {
      follow(this.#extents(request), completion);
      return;
    }
    const { offset, buffers } = request;
    const run = this.#locate(offset, buffers.length);
    if (run instanceof Promise || run.length < buffers.length) follow(this.#readRuns(run, offset, buffers), completion);
    else if ("disk" in run) forward(run.disk, { kind: "read", offset: run.offset, buffers }, completion);
    else follow(this.#readRun(run, buffers), completion);
  }

  #readRuns(first: Run | Promise<Run>, offset: number, buffers: RequestBuffers): Promise<void> {
    const locate = this.#locate;
    async function* parts() {
      for (let done = 0; done < buffers.length; ) {
        const run = await (done === 0 ? first : locate(offset + done, buffers.length - done));
        yield { run, part: buffers.subrange(done, run.length) };
        done += run.length;
      }
    }
    return eachInFlight(parts(), ({ run, part }) => this.#readRun(run, part), RUNS_IN_FLIGHT);
  }

  #readRun(run: Run, buffers: RequestBuffers): Promise<void> | void {
    if (run.kind === "zero") return buffers.fillAt(0, 0);
    if (run.kind !== "decoded") return run.disk.read(run.offset, buffers);
    return run.bytes().then((bytes) => {
      buffers.writeAt(0, bytes);
      this.bytesBounced += bytes.length;
    });
  }

  async #extents(request: ExtentsRequest): Promise<void> {
    const end = request.offset + request.length;
    for (let at = request.offset, lookups = 0; at < end && lookups < MAX_LOOKUPS_PER_ANSWER; lookups++) {
      const run = await this.#locate(at, end - at);
      const zero = run.kind === "zero";
      const extents =
        run.kind === "delegated"
          ? await run.disk.extents(run.offset, run.length, { limit: runLimitOf(request) })
          : [{ length: run.length, allocated: !zero, zero }];
      for (const extent of extents) {
        if (!pushRun(request, extent)) return;
        at += extent.length;
      }
    }
  }
}

interface ReadOnlyImage {
  readonly size: number;
  readonly locate: Locate;
  /** Closing the image leaves `file` open. */
  readonly keepOpen?: boolean | undefined;
  /** The other disks that runs lie on, which are closed with the image. */
  readonly others?: readonly Disk[];
}

/** The disk of an image that cannot be written. */
export function readOnlyImage(file: Disk, { size, locate, keepOpen, others = [] }: ReadOnlyImage): Disk {
  const reader = new MappedReader(locate);
  return new Disk({
    name: file.name,
    geometry: { size, sectorSize: SECTOR_SIZE, readOnly: true },
    supports: ["extents"],
    inner: [file, ...others],
    get bytesBounced() {
      return reader.bytesBounced;
    },
    start(request, completion) {
      if (request.kind === "read" || request.kind === "extents") reader.start(request, completion);
      else completion.resolve();
    },
    close: () => allParts((keepOpen ? others : [file, ...others]).map((disk) => disk.close())),
  });
}
