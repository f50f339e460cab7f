import { setImmediate } from "node:timers/promises";
import { vi } from "vitest";
import { DriverQueue, VirtioFeature } from "../../src/index.ts";

export const { INDIRECT_DESC, EVENT_IDX, RING_PACKED, BLK_FLUSH, BLK_CONFIG_WCE } = VirtioFeature;
export const FORMATS = [
  ["split", 0n],
  ["packed", RING_PACKED],
];
export const [READ, WRITE, FLUSH, GET_ID, DISCARD, WRITE_ZEROES] = [0, 1, 4, 8, 11, 13];
export const [OK, IO_ERROR, UNSUPPORTED] = [0, 1, 2];
export const UNTOUCHED = 0xee;

export const eventually = (check) => vi.waitFor(check, { timeout: 30_000, interval: 2 });

/** Long enough for whatever this thread was going to do unprompted. */
export async function turns(count = 20) {
  for (let turn = 0; turn < count; turn++) await setImmediate();
}

export function header(type, sector = 0) {
  const bytes = Buffer.alloc(16);
  bytes.writeUInt32LE(type);
  bytes.writeBigUInt64LE(BigInt(sector), 8);
  return bytes;
}

export function range(sector, sectors, flags = 0) {
  const bytes = Buffer.alloc(16);
  bytes.writeBigUInt64LE(BigInt(sector));
  bytes.writeUInt32LE(sectors, 8);
  bytes.writeUInt32LE(flags, 12);
  return bytes;
}

/** A guest's driver. It puts each buffer after the one before, from `heap` on, with a byte between them. */
export class TestDriver {
  answered = [];
  #sent = new Map();

  constructor({ memory, layout, features, kick, heap = layout.end }) {
    Object.assign(this, { memory, layout, kick, heap, queue: new DriverQueue(memory, layout, features) });
  }

  /** Places bytes, or that many `UNTOUCHED` ones. A segment is taken as it is. */
  place(content) {
    if (content.gpa !== undefined) return content;
    const bytes = typeof content === "number" ? new Uint8Array(content).fill(UNTOUCHED) : content;
    const gpa = this.heap;
    this.memory.writeAt(gpa, bytes);
    this.heap += bytes.length + 1;
    return { gpa, length: bytes.length };
  }

  send(readable, writable, { indirect = false } = {}) {
    const chain = {
      readable: readable.map((part) => this.place(part)),
      writable: writable.map((part) => this.place(part)),
    };
    if (indirect) chain.indirectTable = this.place(16 * (readable.length + writable.length)).gpa;
    const id = this.queue.add(chain);
    if (id === undefined) throw new Error("the queue is full");
    this.#sent.set(id, chain);
    if (this.queue.shouldKick()) this.kick();
    return chain;
  }

  /** Throws if a chain is answered twice. */
  collect() {
    for (let used = this.queue.takeUsed(); used; used = this.queue.takeUsed()) {
      this.answered.push(Object.assign(this.#sent.get(used.id), { length: used.length }));
    }
    return this.answered;
  }

  async answerTo(chain) {
    const deadline = Date.now() + 30_000;
    while (!this.collect().includes(chain)) {
      if (Date.now() > deadline) throw new Error("the request was not answered");
      await setImmediate();
    }
    const parts = chain.writable.filter(({ gpa, length }) => this.memory.isReadable(gpa, length));
    const written = Buffer.concat(parts.map(({ gpa, length }) => this.bytesAt(gpa, length)));
    return { status: written.at(-1), length: chain.length, data: new Uint8Array(written.subarray(0, -1)) };
  }

  request(readable, writable = [1], options = {}) {
    return this.answerTo(this.send(readable, writable, options));
  }

  bytesAt(gpa, length) {
    const bytes = new Uint8Array(length);
    this.memory.readAt(gpa, bytes);
    return bytes;
  }
}
