// Each row sets a tenfold case against a plain one, so a ratio near 1 means that cost grows no faster than the work.
import { truncateSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { openDisk } from "guestio/disk";
import { GuestMemory, PagedRange, RequestBuffers, SharedMemory } from "guestio/guestmem";
import { type Benchmark, type Comparison, interleave, itemAt, spreadOf } from "./support/compare.ts";
import { scratchFolder } from "./support/scratch.ts";

const PAGES = 16384;
const PLAIN = { depth: 100, segments: 1, regions: 1, diskSize: 2 ** 36 };
type Shape = typeof PLAIN;

const CASES: [what: string, plain: Partial<Shape>, tenfold: Partial<Shape>][] = [
  ["depth 2,000", { depth: 200 }, { depth: 2000 }],
  ["2,000 segments a request", { depth: 2, segments: 200 }, { depth: 2, segments: 2000 }],
  ["1,000 memory regions", { regions: 100 }, { regions: 1000 }],
  ["a disk of 640 GiB", {}, { diskSize: 10 * PLAIN.diskSize }],
];

function memoryIn(regions: number): GuestMemory {
  const size = Math.ceil(PAGES / regions) * 4096;
  const ranges = Array.from({ length: regions }, (_, index) => ({
    gpa: index * size,
    backing: new SharedMemory(size),
  }));
  return GuestMemory.fromRanges("ram", ranges);
}

/** Reads `total` pages, from the same few cached megabytes at the disk's end, and gives pages a second. */
async function readPages(file: string, shape: Shape, total: number, onProgress = (_done: number) => {}) {
  const { depth, segments, regions, diskSize } = shape;
  truncateSync(file, diskSize);
  const disk = await openDisk(file);
  const memory = memoryIn(regions);
  const start = performance.now();
  let done = 0;
  async function lane(): Promise<void> {
    while (done < total) {
      const pages = Array.from({ length: segments }, () => (done++ * 7919) % PAGES);
      const buffers = new RequestBuffers(memory, new PagedRange(0, segments * 4096, pages), { writable: true });
      onProgress(done);
      await disk.read(diskSize - (segments + ((done * 7) % 1024)) * 4096, buffers);
    }
  }
  await Promise.all(Array.from({ length: depth }, lane));
  await disk.close();
  return done / ((performance.now() - start) / 1000);
}

function emptyFile(): string {
  const file = join(scratchFolder(), "disk.img");
  writeFileSync(file, "");
  return file;
}

async function residentMemory(): Promise<Comparison> {
  const resident: number[] = [];
  await readPages(
    emptyFile(),
    PLAIN,
    10e6,
    (done) => done % 1e6 === 0 && resident.push(process.memoryUsage.rss() / 2 ** 20),
  );
  return {
    ours: spreadOf([itemAt(resident, 9)]),
    peer: spreadOf([itemAt(resident, 0)]),
    peerName: "after one million",
  };
}

export const benchmarks: Benchmark[] = [
  { work: "resident memory after ten million requests", unit: "MiB", measure: residentMemory },
  ...CASES.map(([work, plain, tenfold]) => ({
    work,
    unit: "pages/s",
    measure() {
      const file = emptyFile();
      const turnOf = (shape: Partial<Shape>) => () => readPages(file, { ...PLAIN, ...shape }, 400_000);
      return interleave(turnOf(tenfold), "a tenth of that", turnOf(plain));
    },
  })),
];
