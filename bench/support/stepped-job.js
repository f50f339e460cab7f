// Reads 4 KiB at a fixed step that wraps around, as `qemu-img bench` does, with a promise for each request.
import { openDisk } from "../../dist/disk.js";
import { GuestMemory, PagedRange, RequestBuffers } from "../../dist/guestmem.js";
import { report, settings } from "./timed-job.js";

const { image, direct, depth, step } = settings;
const disk = await openDisk(image, { readOnly: true, direct });
const memory = GuestMemory.allocate(depth * 4096);
let offset = 0;

async function work(slot) {
  const buffers = new RequestBuffers(memory, PagedRange.contiguous(slot * 4096, 4096), { writable: true });
  for (;;) {
    offset = (offset + step) % disk.size;
    await disk.read(offset, buffers);
  }
}

for (let slot = 0; slot < depth; slot++) void work(slot);
report(() => disk.counters.reads);
