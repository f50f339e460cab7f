// What an open write log costs a virtio-blk device: random reads of a cached file, 32 at a time, in one thread.
import { type Disk, openDisk } from "guestio/disk";
import { allocateAligned, GuestMemory, PAGE_SIZE } from "guestio/guestmem";
import { DriverQueue, layOutQueue, VirtioBlkDevice, VirtioFeature } from "guestio/virtio";
import { type Benchmark, interleave } from "./support/compare.ts";
import { rawFile } from "./support/scratch.ts";

const MEMORY_SIZE = 2 ** 26;
const DEPTH = 32;
const HEADERS = 4 * PAGE_SIZE;
const DATA = 2 ** 20;
/** The difference is small, so the turns are short enough for both sides to meet the same noise. */
const TURN_MS = 4;
const ROUNDS = 501;

/** Gives a function that measures one turn, in requests a second. */
function guestOf(disk: Disk, blockSize: number, isLogged: boolean): () => Promise<number> {
  const bytes = allocateAligned(MEMORY_SIZE);
  const memory = GuestMemory.wrap(bytes);
  // A guest's own stores are not logged, so the driver reaches the bytes through another buffer object.
  const guestView = GuestMemory.wrap(structuredClone(bytes));
  const headers = new DataView(bytes.buffer, HEADERS, 32 * DEPTH);
  const layout = layOutQueue(0, 128);
  const features = VirtioFeature.VERSION_1 | VirtioFeature.EVENT_IDX;
  const driver = new DriverQueue(guestView, layout, features);
  const device = new VirtioBlkDevice(disk);
  let wake = () => {};
  device.acceptFeatures(features);
  device.startQueue(0, { memory, layout, interrupt: () => wake() });

  async function batch(): Promise<void> {
    for (let slot = 0; slot < DEPTH; slot++) {
      headers.setUint32(32 * slot + 8, Math.floor((Math.random() * disk.size) / blockSize) * (blockSize / 512), true);
      const data = { gpa: DATA + slot * blockSize, length: blockSize };
      const header = HEADERS + 32 * slot;
      driver.add({ readable: [{ gpa: header, length: 16 }], writable: [data, { gpa: header + 16, length: 1 }] });
    }
    if (driver.shouldKick()) device.kick(0);
    for (let left = DEPTH; left > 0; ) {
      const used = driver.takeUsed();
      if (used === undefined) {
        await new Promise<void>((resolve) => {
          wake = resolve;
        });
      } else if (used.length === blockSize + 1) left--;
      else throw new Error("a read failed");
    }
  }

  const log = isLogged ? memory.trackWrites() : undefined;
  return async () => {
    const start = performance.now();
    let count = 0;
    for (; performance.now() - start < TURN_MS; count += DEPTH) await batch();
    if (log?.take().length === 0) throw new Error("the log is empty");
    return (1000 * count) / (performance.now() - start);
  };
}

const withLog = (kibibytes: number): Benchmark => ({
  work: `virtio-blk reads of ${kibibytes} KiB with a write log`,
  unit: "IOPS",
  target: 0.95,
  async measure() {
    const disk = await openDisk((await rawFile({ cached: true })).path, { readOnly: true });
    const [logged, plain] = [guestOf(disk, kibibytes * 1024, true), guestOf(disk, kibibytes * 1024, false)];
    try {
      return await interleave(logged, "without", plain, ROUNDS);
    } finally {
      await disk.close();
    }
  },
});

export const benchmarks: Benchmark[] = [withLog(4), withLog(128)];
