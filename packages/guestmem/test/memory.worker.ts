import { parentPort, workerData } from "node:worker_threads";
import { GuestMemory, PAGE_SIZE, PlainAccess, SharedMemory } from "../src/index.ts";

const memory = GuestMemory.fromHandle(workerData.handle);

const tasks = {
  copyWord(from, to) {
    memory.writeU32(to, memory.readU32(from));
    return { name: memory.name, size: memory.size };
  },

  /** Adds to the 32 bits at 0 and the 64 bits at 8, starting when `threads` threads are ready. */
  count(times, threads) {
    const add32 = (gpa) => {
      for (let seen = memory.readU32(gpa); ; ) {
        const found = memory.compareExchangeU32(gpa, seen, seen + 1);
        if (found === seen) return;
        seen = found;
      }
    };
    add32(16);
    while (memory.readU32(16) < threads);
    for (let turn = 0; turn < times; turn++) {
      add32(0);
      for (let seen = memory.readU64(8); memory.compareExchangeU64(8, seen, seen + 1n) !== seen; ) {
        seen = memory.readU64(8);
      }
    }
  },

  /** Flips all 64 bits at 0 for ever, from an array that is not itself aligned. */
  flip() {
    const ones = new Uint8Array(9).fill(0xff).subarray(1);
    parentPort.postMessage("started");
    for (;;) {
      memory.writeAt(0, ones);
      memory.writeU64(0, 0n);
    }
  },

  /** Waits until the word at 0 is set, and then counts in the first word of each later page, up to `last`. */
  countInPages(last) {
    parentPort.postMessage("started");
    while (memory.readU32(0) === 0);
    const plain = new PlainAccess(memory);
    for (let count = 1; count <= last; count++) {
      for (let gpa = PAGE_SIZE; gpa < memory.size; gpa += PAGE_SIZE) plain.writeU32(gpa, count);
    }
    memory.writeU32(0, 0);
  },

  replug(from, to) {
    const plugged = memory.withoutRegion(from).withRegion({ gpa: to, backing: new SharedMemory(PAGE_SIZE) });
    plugged.writeU8(to, 9);
    return plugged.toHandle();
  },

  holdLock() {
    const locked = memory.lockPages([0], { forWrite: true });
    parentPort.once("message", () => locked.unlock());
  },
};

parentPort.postMessage(tasks[workerData.task](...workerData.args));
