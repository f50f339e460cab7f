// Each controller against virtio-blk: random requests on a cached file, 32 at a time, from a driver in the same thread.
import { openDisk } from "guestio/disk";
import { type Benchmark, interleave } from "./support/compare.ts";
import {
  DEPTH,
  type Guest,
  type GuestMaker,
  nvmeGuest,
  virtioBlkGuest,
  virtioScsiGuest,
  type Work,
} from "./support/guests.ts";
import { rawFile } from "./support/scratch.ts";

const CONTROLLERS: Record<string, GuestMaker> = { NVMe: nvmeGuest, SCSI: virtioScsiGuest };
const WORKS: Work[] = [
  { isWrite: false, length: 4096 },
  { isWrite: true, length: 4096 },
  { isWrite: false, length: 2 ** 17 },
];
/** The turns are short enough for both sides to meet the same noise. */
const TURN_MS = 5;
const ROUNDS = 401;

/** Gives a function that measures one turn, in requests a second. */
function turnOf(guest: Guest, size: number, { length }: Work): () => Promise<number> {
  const offsets = new Float64Array(DEPTH);
  return async () => {
    const start = performance.now();
    let count = 0;
    for (; performance.now() - start < TURN_MS; count += DEPTH) {
      for (let slot = 0; slot < DEPTH; slot++) offsets[slot] = Math.floor((Math.random() * size) / length) * length;
      await guest.run(offsets);
    }
    return (1000 * count) / (performance.now() - start);
  };
}

const againstVirtioBlk = (name: string, makeGuest: GuestMaker, work: Work): Benchmark => ({
  work: `${name}, ${work.isWrite ? "writes" : "reads"} of ${work.length / 1024} KiB`,
  unit: "IOPS",
  target: 0.9,
  async measure() {
    const disk = await openDisk((await rawFile({ cached: true })).path);
    const turnWith = (make: GuestMaker) => turnOf(make(disk, work), disk.size, work);
    try {
      const comparison = await interleave(turnWith(makeGuest), "virtio-blk", turnWith(virtioBlkGuest), ROUNDS);
      const { bytesBounced } = disk.counters;
      if (bytesBounced > 0) throw new Error(`${bytesBounced} bytes were bounced`);
      return comparison;
    } finally {
      await disk.close();
    }
  },
});

export const benchmarks: Benchmark[] = Object.entries(CONTROLLERS).flatMap(([name, makeGuest]) =>
  WORKS.map((work) => againstVirtioBlk(name, makeGuest, work)),
);
