// Physical memory and page tables for tests, written without any of the code that reads them.
import { closeSync, ftruncateSync, openSync, writeSync } from "node:fs";
import { GuestMemory } from "@guestio/guestmem";

export const [MiB, GiB] = [2 ** 20, 2 ** 30];
const FRAME = 0xf_ffff_ffff_f000n;

export function littleEndian(value, size = 8) {
  const bytes = Buffer.alloc(8);
  bytes.writeBigUInt64LE(BigInt.asUintN(64, BigInt(value)));
  return bytes.subarray(0, size);
}

export class Machine {
  pages = new Map();
  #allocated = 0;

  /** Frames are handed out from `firstFrame`, never side by side, so that no read across pages works by luck. */
  constructor({ size = 64 * MiB, levels = 4, firstFrame = MiB, stride = 8192 } = {}) {
    Object.assign(this, { size, levels, firstFrame, stride });
    const read = (gpa, into) => {
      for (let done = 0; done < into.length; ) {
        const offset = (gpa + done) % 4096;
        const part = into.subarray(done, done + 4096 - offset);
        const page = this.pages.get(gpa + done - offset);
        if (page) part.set(page.subarray(offset, offset + part.length));
        else part.fill(0);
        done += part.length;
      }
    };
    this.memory = GuestMemory.fromBacking("machine", { size, read });
  }

  frame() {
    const gpa = this.firstFrame + this.stride * this.#allocated++;
    if (gpa >= this.size) throw new Error("the machine is out of memory");
    return gpa;
  }

  /** The bytes from `gpa` to the end of its page. */
  at(gpa) {
    const start = gpa - (gpa % 4096);
    if (!this.pages.has(start)) this.pages.set(start, Buffer.alloc(4096));
    return this.pages.get(start).subarray(gpa - start);
  }

  /** The entry for `address` at `level`, as 8 bytes to read or change. Tables on the way are made. */
  slot(root, address, level = 1) {
    let table = root;
    for (let current = this.levels; ; current--) {
      const slot = this.at(table + 8 * Number((address >> BigInt(12 + 9 * (current - 1))) % 512n));
      if (current === level) return slot;
      if (slot.readBigUInt64LE() === 0n) slot.writeBigUInt64LE(BigInt(this.frame()) | 0x67n);
      table = Number(slot.readBigUInt64LE() & FRAME);
    }
  }

  setEntry(root, address, entry, level = 1) {
    this.slot(root, address, level).writeBigUInt64LE(entry);
  }

  /** With the no-execute bit, and the high bits that Windows uses for its working sets. */
  map(root, address, gpa, level = 1) {
    this.setEntry(root, address, 0x8a50_0000_0000_0863n | BigInt(gpa) | (level > 1 ? 0x80n : 0n), level);
  }

  /** The physical address of a small page, which is mapped if it was not. */
  physical(root, address) {
    const slot = this.slot(root, address);
    if (slot.readBigUInt64LE() === 0n) this.map(root, address, this.frame());
    return Number((slot.readBigUInt64LE() & FRAME) + (address % 4096n));
  }

  write(root, address, bytes) {
    for (let done = 0; done < bytes.length; ) {
      done += bytes.copy(this.at(this.physical(root, address + BigInt(done))), 0, done);
    }
  }

  read(root, address, length) {
    return Buffer.from(Array.from({ length }, (_, index) => this.at(this.physical(root, address + BigInt(index)))[0]));
  }

  /** A sparse file. With `lowMemory` it is a RAM file, in which what lies from 4 GiB follows the low memory. */
  saveRaw(path, { lowMemory = 4 * GiB } = {}) {
    const offsetOf = (gpa) => (gpa >= 4 * GiB ? gpa - 4 * GiB + lowMemory : gpa);
    const fd = openSync(path, "w");
    ftruncateSync(fd, offsetOf(this.size));
    for (const [gpa, page] of this.pages) writeSync(fd, page, 0, 4096, offsetOf(gpa));
    closeSync(fd);
    return path;
  }
}

/** An ELF core as QEMU lays it out. `segments` are `{ gpa, bytes }`, and `cpus` are `{ cr3, cr4, rip }`. */
export function elfCore(segments, cpus = [], { extendedCount = false } = {}) {
  const notes = cpus.map(({ cr3, cr4 = 0, rip = 0 }) => {
    const note = Buffer.alloc(20 + 440);
    for (const [index, word] of [5, 440, 0, 0x554d4551, 0, 1, 440].entries()) note.writeUInt32LE(word, 4 * index);
    for (const [at, value] of [
      [136, rip],
      [416, cr3],
      [424, cr4],
    ])
      note.set(littleEndian(value), 20 + at);
    return note;
  });
  const parts = [{ type: 4, gpa: 0, bytes: Buffer.concat(notes) }, ...segments];
  const head = Buffer.alloc(128 + 56 * parts.length);
  const put = (at, value, size) => head.set(littleEndian(value, size), at);
  head.write("\x7fELF\x02\x01\x01", "latin1");
  put(16, 4, 2);
  put(18, 62, 2);
  put(32, 128);
  put(40, 64);
  put(54, 56, 2);
  put(56, extendedCount ? 0xffff : parts.length, 2);
  put(64 + 44, extendedCount ? parts.length : 0, 4);
  let offset = head.length;
  for (const [index, { type = 1, gpa, bytes }] of parts.entries()) {
    for (const [word, value] of [type, offset, 0, gpa, bytes.length, bytes.length].entries()) {
      put(128 + 56 * index + 8 * word, value);
    }
    offset += bytes.length;
  }
  return Buffer.concat([head, ...parts.map(({ bytes }) => bytes)]);
}

/** `segments` are `{ gpa, bytes }`. */
export function limeCapture(segments) {
  const headerOf = ({ gpa, bytes }) =>
    [0x1_4c69_4d45, gpa, gpa + bytes.length - 1, 0].map((word) => littleEndian(word));
  return Buffer.concat(segments.flatMap((segment) => [...headerOf(segment), segment.bytes]));
}
