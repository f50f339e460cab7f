// Each row sets a tenfold case against a plain one, so a ratio near 1 means that cost grows no faster than the work.
import { truncateSync, writeFileSync } from "node:fs";
import { openDisk } from "../dist/disk.js";
import { GuestMemory, PagedRange, RequestBuffers, SharedMemory } from "../dist/guestmem.js";
import { interleave, type Ratio, spreadOf } from "./support/compare.ts";
import { writtenFile } from "./support/jobs.ts";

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

async function memoryRow(file: string): Promise<Ratio> {
  const resident: number[] = [];
  await readPages(file, PLAIN, 10e6, (done) => done % 1e6 === 0 && resident.push(process.memoryUsage.rss() / 2 ** 20));
  const once = (value = Number.NaN) => spreadOf([value]);
  const work = "resident memory after ten million requests";
  return { work, ours: once(resident[9]), peer: once(resident[0]), peerName: "after one million", unit: "MiB" };
}

export async function measure(): Promise<Ratio[]> {
  const file = await writtenFile("4k");
  writeFileSync(file, "");
  const rows = [await memoryRow(file)];
  for (const [work, plain, tenfold] of CASES) {
    const rates = await interleave({
      ours: () => readPages(file, { ...PLAIN, ...tenfold }, 400_000),
      peer: () => readPages(file, { ...PLAIN, ...plain }, 400_000),
    });
    rows.push({ work, ...rates, peerName: "a tenth of that", unit: "pages/s" });
  }
  return rows;
}
