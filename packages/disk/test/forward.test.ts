import { writeFileSync } from "node:fs";
import { GuestMemory, PagedRange, RequestBuffers, SharedMemory } from "@guestio/guestmem";
import { describe, expect, test } from "vitest";
import { scratchFile } from "../../../test/support/scratch.ts";
import { createQcow2, openQcow2 } from "../../formats/src/index.ts";
import { Disk, forward, openFile, ramDisk, withSectorSize } from "../src/index.ts";

const SIZE = 2 ** 20;
const holding = (value) => RequestBuffers.of(new Uint8Array(4096).fill(value), { writable: true });

function fileOf(size) {
  const path = scratchFile();
  writeFileSync(path, Buffer.alloc(size));
  return openFile(path);
}

/** Gives every call of the completion, a turn after the first. */
function endsOf(disk, request) {
  const ends = [];
  return new Promise((resolve) => {
    const note = (end) => ends.push(end) && setImmediate(resolve, ends);
    forward(disk, request, { resolve: () => note("resolved"), reject: ({ code }) => note(code) });
  });
}

const DISKS = {
  "a file": () => fileOf(SIZE),
  "a RAM disk": () => ramDisk(SIZE),
  "smaller sectors": async () => withSectorSize(await fileOf(SIZE), 1),
  async qcow2() {
    const file = await fileOf(0);
    await createQcow2(file, { size: SIZE });
    return openQcow2(file);
  },
};

describe.each(Object.entries(DISKS))("%s", (_, open) => {
  test("a request ends once, with its bytes moved and counted", async () => {
    await using disk = await open();
    const [unwritten, written] = [holding(1), holding(1)];
    expect(await endsOf(disk, { kind: "read", offset: 4096, buffers: unwritten })).toEqual(["resolved"]);
    expect(await endsOf(disk, { kind: "write", offset: 4096, buffers: holding(7), fua: true })).toEqual(["resolved"]);
    expect(await endsOf(disk, { kind: "read", offset: 4096, buffers: written })).toEqual(["resolved"]);
    const lastByteOf = ({ memory }) => memory.readU8(4095);
    expect([unwritten, written].map(lastByteOf)).toEqual([0, 7]);
    expect(disk.counters).toMatchObject({ requests: 3, errors: 0, bytesRead: 8192, bytesWritten: 4096 });
  });

  test("a request that fails ends once, and does not keep the disk from closing", async () => {
    const disk = await open();
    await disk.write(0, holding(7));
    const backing = new SharedMemory(4096);
    const memory = GuestMemory.fromBacking("gone", backing);
    const released = new RequestBuffers(memory, PagedRange.contiguous(0, 4096), { writable: true });
    await backing.release();
    expect(await endsOf(disk, { kind: "read", offset: SIZE, buffers: holding(0) })).toEqual(["DISK_OUT_OF_RANGE"]);
    expect(await endsOf(disk, { kind: "read", offset: 0, buffers: released })).toEqual(["DISK_BAD_BUFFERS"]);
    expect(disk.counters.errors).toBe(2);
    await disk.close();
    expect(await endsOf(disk, { kind: "read", offset: 0, buffers: holding(0) })).toEqual(["DISK_CLOSED"]);
  });

  test("more requests than a ring holds, each starting the next as it ends, read their own bytes", async () => {
    await using disk = await open();
    const sectors = Uint32Array.from({ length: SIZE / 4 }, (_, word) => Math.floor(word / 128));
    await disk.write(0, new Uint8Array(sectors.buffer));
    const wrong = [];
    const readThree = (first) =>
      new Promise((resolve, reject) => {
        const buffers = RequestBuffers.of(new Uint8Array(512), { writable: true });
        const left = [first, first + 1, first * 7].map((sector) => sector % (SIZE / 512));
        const next = () => forward(disk, { kind: "read", offset: left[0] * 512, buffers }, completion);
        const completion = {
          resolve() {
            const sector = left.shift();
            if (buffers.memory.readU32(508) !== sector) wrong.push(sector);
            if (left.length > 0) next();
            else resolve();
          },
          reject,
        };
        next();
      });
    await Promise.all(Array.from({ length: 3000 }, (_, lane) => readThree(lane * 3)));
    expect(wrong).toEqual([]);
    expect(disk.counters.reads).toBe(9000);
  });

  test("requests that start from each other's ends let timers run", async () => {
    await using disk = await open();
    await disk.write(0, holding(7));
    let hasFired = false;
    setTimeout(() => {
      hasFired = true;
    }, 5);
    const request = { kind: "read", offset: 0, buffers: holding(0) };
    await new Promise((resolve, reject) => {
      const completion = { resolve: () => (hasFired ? resolve() : forward(disk, request, completion)), reject };
      completion.resolve();
    });
    expect(disk.counters.reads).toBeGreaterThan(0);
  });
});

test("a subclass that has its own submit sees the request", async () => {
  const seen = [];
  class Watched extends Disk {
    submit(request) {
      seen.push(request.kind);
      return super.submit(request);
    }
  }
  const disk = new Watched({ geometry: { size: SIZE, sectorSize: 512 }, submit() {}, close() {} });
  expect(await endsOf(disk, { kind: "read", offset: 0, buffers: holding(0) })).toEqual(["resolved"]);
  expect(seen).toEqual(["read"]);
});

function passAndThrow(pass) {
  pass();
  throw new Error("it broke");
}

test.each([
  ["at once", passAndThrow],
  ["later", (pass) => Promise.resolve().then(() => passAndThrow(pass))],
])("a subclass that throws %s after super.submit fails only when the backend is done", async (_, submit) => {
  class Broken extends Disk {
    submit(request) {
      return submit(() => super.submit({ ...request }));
    }
  }
  const held = [];
  const hold = () => new Promise((_, fail) => held.push(fail));
  const disk = new Broken({ geometry: { size: SIZE, sectorSize: 512 }, submit: hold, close() {} });
  const errors = [];
  const note = (error) => errors.push(error.message);
  disk.read(0, new Uint8Array(512)).catch(note);
  forward(disk, { kind: "read", offset: 0, buffers: holding(0) }, { resolve() {}, reject: note });
  await new Promise(setImmediate);
  expect([held.length, errors]).toEqual([2, []]);
  for (const fail of held) fail(new Error("nobody waits for this"));
  await disk.close();
  await expect.poll(() => errors).toEqual(Array(2).fill(expect.stringContaining("it broke")));
});

const GEOMETRY = { size: SIZE, sectorSize: 512 };

test("a backend that ends a request twice is told, and the caller hears once", async () => {
  const errors = [];
  const start = (_, completion) => {
    completion.resolve();
    try {
      completion.reject(new Error("late"));
    } catch (error) {
      errors.push(error.message);
    }
  };
  const disk = new Disk({ name: "d", geometry: GEOMETRY, supports: ["fua"], start, close() {} });
  expect(await endsOf(disk, { kind: "flush" })).toEqual(["resolved"]);
  expect(errors).toEqual(["d: its backend ended one request twice"]);
});

test("timers run beside a backend that ends its requests from microtasks", async () => {
  const start = (_, completion) => queueMicrotask(() => completion.resolve());
  const disk = new Disk({ geometry: GEOMETRY, start, close() {} });
  let hasFired = false;
  setTimeout(() => {
    hasFired = true;
  });
  await new Promise((resolve, reject) => {
    const isOver = () => hasFired || disk.counters.requests > 1e7;
    const completion = { resolve: () => (isOver() ? resolve() : forward(disk, { kind: "flush" }, completion)), reject };
    completion.resolve();
  });
  expect(hasFired).toBe(true);
});

test("a subclass whose submit throws fails that request, and the disk still closes", async () => {
  class Broken extends Disk {
    submit() {
      throw Object.assign(new Error("broken"), { code: "MINE" });
    }
  }
  const disk = new Broken({ geometry: GEOMETRY, submit() {}, close() {} });
  expect(await endsOf(disk, { kind: "flush" })).toEqual(["MINE"]);
  await disk.close();
});
