// What qcow2's dirty bitmaps cost: on each write, and in a short run on an image of 1 TiB.
import { tmpdir } from "node:os";
import { join } from "node:path";
import { createDisk, createQcow2, dirtyBitmapsOf, openDisk, openQcow2 } from "guestio/disk";
import { type Benchmark, interleave } from "./support/compare.ts";
import { outputOf } from "./support/programs.ts";
import { scratchFolder } from "./support/scratch.ts";

const SIZE = 2 ** 26;
const BLOCK = new Uint8Array(4096).fill(1);
/** The difference is small, so the turns are short enough for both sides to meet the same noise. */
const TURN_MS = 4;
const SCATTERED = Array.from({ length: 16 }, (_, index) => index * 2 ** 36);

/** The image is in RAM, where nothing hides the cost. Gives a function that measures one turn. */
async function writerWith(bitmaps: number): Promise<() => Promise<number>> {
  const file = await openDisk("ram:1M");
  await createQcow2(file, { size: SIZE });
  const disk = await openQcow2(file);
  await disk.write(0, new Uint8Array(SIZE).fill(1));
  for (let index = 0; index < bitmaps; index++) await (await dirtyBitmapsOf(disk))?.add(`b${index}`);
  return async () => {
    const start = performance.now();
    let count = 0;
    for (; performance.now() - start < TURN_MS; count++) {
      await disk.write(Math.floor((Math.random() * SIZE) / BLOCK.length) * BLOCK.length, BLOCK);
    }
    return (1000 * count) / (performance.now() - start);
  };
}

async function perSecond(run: () => Promise<unknown>): Promise<number> {
  const start = performance.now();
  await run();
  return 1000 / (performance.now() - start);
}

async function shortRuns() {
  const path = join(scratchFolder(tmpdir()), "disk.qcow2");
  await (await createDisk(path, 2 ** 40)).close();
  await outputOf("qemu-img", "bitmap", "--add", path, "b");
  async function ours(): Promise<void> {
    const disk = await openDisk(path);
    for (const offset of SCATTERED) await disk.write(offset, BLOCK);
    await disk.close();
  }
  const writes = SCATTERED.flatMap((offset) => ["-c", `write ${offset} 4k`]);
  const theirs = () => outputOf("qemu-io", "-t", "writeback", ...writes, path);
  await ours();
  return interleave(
    () => perSecond(ours),
    "qemu-io, with its start",
    () => perSecond(theirs),
    15,
  );
}

export const benchmarks: Benchmark[] = [
  {
    work: "qcow2 in RAM, writes of 4 KiB with a dirty bitmap",
    unit: "IOPS",
    target: 0.9,
    measure: async () => interleave(await writerWith(1), "without", await writerWith(0), 501),
  },
  { work: "open 1 TiB with a dirty bitmap, write 16 blocks, close", unit: "runs/s", target: 1, measure: shortRuns },
];
