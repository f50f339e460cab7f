// A user's program that awaits each read of 4 KiB. It prints its IOPS.
import { openDisk } from "guestio/disk";
import { GuestMemory, PagedRange, RequestBuffers } from "guestio/guestmem";
import { jobSettings, report } from "./timed-job.ts";

export interface AwaitJob {
  readonly path: string;
  readonly direct: boolean;
  readonly depth: number;
  /** A fixed step that wraps around, as in `qemu-img bench`. Without it, offsets are random. */
  readonly step?: number;
}

const { path, direct, depth, step } = jobSettings<AwaitJob>();
const disk = await openDisk(path, { readOnly: true, direct });
const memory = GuestMemory.allocate(depth * 4096);
const blocks = disk.size / 4096;
let offset = 0;
let count = 0;

async function readForever(slot: number): Promise<never> {
  const buffers = new RequestBuffers(memory, PagedRange.contiguous(slot * 4096, 4096), { writable: true });
  for (;;) {
    offset = step === undefined ? Math.floor(Math.random() * blocks) * 4096 : (offset + step) % disk.size;
    await disk.read(offset, buffers);
    count++;
  }
}

for (let slot = 0; slot < depth; slot++) void readForever(slot);
await report(() => count);
