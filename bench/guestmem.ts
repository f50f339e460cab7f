import {
  type BounceBuffer,
  BouncePool,
  GuestMemory,
  PAGE_SIZE,
  PagedRange,
  RequestBuffers,
  SharedMemory,
} from "guestio/guestmem";
import { type Benchmark, interleave } from "./support/compare.ts";

/** Small enough for the processor's cache, so that what is measured is our overhead and not the RAM. */
const PAGES = 64;
const SIZE = PAGES * PAGE_SIZE;
const TURN_MS = 60;
const ROUNDS = 9;
const BATCH = 2000;

/** Does some work `count` times. Each has a loop of its own, which V8 compiles for that work alone. */
type Loop = (count: number) => unknown;

/** Millions of repeats a second of processor time, which other processes disturb less than the wall clock. */
function rateOf(loop: Loop): number {
  const start = performance.now();
  const usage = process.cpuUsage();
  let count = 0;
  for (; performance.now() - start < TURN_MS; count += BATCH) loop(BATCH);
  const { user, system } = process.cpuUsage(usage);
  return count / (user + system);
}

type LoopOver = (memory: GuestMemory, shared: Uint8Array) => Loop;

const compare = (work: string, ours: LoopOver, peerName: string, peer: LoopOver, target?: number): Benchmark => ({
  work,
  unit: "million/s",
  target,
  measure() {
    const memory = GuestMemory.allocate(SIZE);
    memory.fillAt(0, 1, SIZE);
    const shared = memory.fullMapping()?.bytes;
    if (!shared) throw new Error("the guest memory is not one mapping");
    const warmTurnOf = (loopOver: LoopOver) => {
      const loop = loopOver(memory, shared);
      rateOf(loop);
      return () => rateOf(loop);
    };
    return interleave(warmTurnOf(ours), peerName, warmTurnOf(peer), ROUNDS);
  },
});

const addressOf = (turn: number) => ((turn * 7) % PAGES) * PAGE_SIZE;
const block = new Uint8Array(PAGE_SIZE);
const descriptor = new Uint8Array(16);

const ACCESSES = [
  compare(
    "readAt of 4 KiB",
    (memory) => (count) => {
      for (let turn = 0; turn < count; turn++) memory.readAt(addressOf(turn), block);
    },
    "Uint8Array.set",
    (_, shared) => {
      // Its views are made beforehand, which a caller with only an address could not do.
      const pages = Array.from({ length: PAGES }, (_, page) =>
        shared.subarray(page * PAGE_SIZE, (page + 1) * PAGE_SIZE),
      );
      return (count) => {
        for (let turn = 0; turn < count; turn++) block.set(pages[addressOf(turn) / PAGE_SIZE] as Uint8Array);
      };
    },
    0.8,
  ),
  compare(
    "writeAt of 4 KiB at an odd address",
    (memory) => (count) => {
      for (let turn = 0; turn < count; turn++) memory.writeAt(addressOf(turn) / 2 + 1, block);
    },
    "Uint8Array.set",
    (_, shared) => (count) => {
      for (let turn = 0; turn < count; turn++) shared.set(block, addressOf(turn) / 2 + 1);
    },
  ),
  compare(
    "readAt of 16 bytes",
    (memory) => (count) => {
      for (let turn = 0; turn < count; turn++) memory.readAt(addressOf(turn), descriptor);
    },
    "subarray and set",
    (_, shared) => (count) => {
      for (let turn = 0; turn < count; turn++) descriptor.set(shared.subarray(addressOf(turn), addressOf(turn) + 16));
    },
  ),
  compare(
    "readU32",
    (memory) => (count) => {
      let sum = 0;
      for (let turn = 0; turn < count; turn++) sum ^= memory.readU32(addressOf(turn));
      return sum;
    },
    "Atomics.load",
    (_, shared) => {
      const words = new Uint32Array(shared.buffer, 0, SIZE / 4);
      return (count) => {
        let sum = 0;
        for (let turn = 0; turn < count; turn++) sum ^= Atomics.load(words, addressOf(turn) / 4);
        return sum;
      };
    },
    0.5,
  ),
];

/** What a disk does with each request before and after the kernel's part. */
function lockLoop(memory: GuestMemory, pageCount: number): Loop {
  const pages = Array.from({ length: pageCount }, (_, index) => addressOf(index) / PAGE_SIZE);
  return (count) => {
    let sum = 0;
    for (let done = 0; done < count; done += pages.length) {
      const range = new PagedRange(0, pages.length * PAGE_SIZE, pages);
      const locked = new RequestBuffers(memory, range, { writable: true }).lock(true);
      for (const piece of locked.pieces) sum += piece.hostAddress;
      locked.unlock();
    }
    return sum;
  };
}

function regionLoop(regions: number): Loop {
  const backings = Array.from({ length: regions }, () => new SharedMemory(PAGE_SIZE));
  const memory = GuestMemory.multiRegion("ram", PAGE_SIZE, backings);
  return (count) => {
    for (let turn = 0; turn < count; turn++) memory.readU32(((turn * 7) % regions) * PAGE_SIZE);
  };
}

function poolLoop(depth: number): Loop {
  // The budget has room for all of them, so `acquire` never gives a promise.
  const pool = new BouncePool();
  const held = Array.from({ length: depth }, () => pool.acquire(PAGE_SIZE));
  return (count) => {
    for (let turn = 0; turn < count; turn++) {
      const index = (turn * 7) % depth;
      pool.release(held[index] as BounceBuffer);
      held[index] = pool.acquire(PAGE_SIZE);
    }
  };
}

/** The rate of one unit of work, against the same with a tenth of the segments, regions or depth. */
const GROWTH = [
  compare(
    "lock a page among 1000",
    (memory) => lockLoop(memory, 1000),
    "among 100",
    (memory) => lockLoop(memory, 100),
  ),
  compare(
    "readU32 among 320 regions",
    () => regionLoop(320),
    "among 32",
    () => regionLoop(32),
  ),
  compare(
    "bounce buffer at depth 320",
    () => poolLoop(320),
    "at depth 32",
    () => poolLoop(32),
  ),
];

export const benchmarks: Benchmark[] = [...ACCESSES, ...GROWTH];
