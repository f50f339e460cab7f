// What disks and devices write to guest memory is reported, and never goes to memory that has moved.
import { randomBytes } from "node:crypto";
import { writeFileSync } from "node:fs";
import { join } from "node:path";
import { describe, expect, onTestFinished, test } from "vitest";
import { openDisk } from "../entries/disk.ts";
import { GuestMemory, PAGE_SIZE, PagedRange, RequestBuffers } from "../entries/guestmem.ts";
import { serveNbd } from "../entries/nbd.ts";
import { DriverQueue, layOutQueue, serveVhostUser, VirtioBlkDevice, VirtioFeature } from "../entries/virtio.ts";
import { CHECKOUT, outputOf } from "./support/run.ts";
import { scratchFolder } from "./support/scratch.ts";

const SIZE = 2 ** 20;

function scratch() {
  const folder = scratchFolder();
  const file = join(folder, "disk.img");
  writeFileSync(file, randomBytes(SIZE));
  writeFileSync(join(folder, "key"), randomBytes(64));
  return { folder, file };
}

async function open(source, options) {
  const disk = await openDisk(source, options);
  onTestFinished(() => disk.close());
  return disk;
}

async function through(start) {
  const { folder, file } = scratch();
  const [server, source] = await start(await open(file), join(folder, "socket"));
  onTestFinished(() => server.close());
  return open(source);
}

const DISKS = {
  ...Object.fromEntries(
    ["io_uring", "threads", "sync", "mmap"].map((engine) => [engine, () => open(scratch().file, { engine })]),
  ),
  O_DIRECT: () => open(scratch().file, { direct: true }),
  ram: () => open("ram:1M"),
  crypt() {
    const { folder, file } = scratch();
    return open(file, { layers: [`crypt:key-file=${folder}/key`] });
  },
  NBD: () =>
    through(async (disk, socket) => {
      const server = await serveNbd({ "": disk }, { socket });
      return [server, server.uri];
    }),
  "vhost-user": () => through(async (disk, socket) => [await serveVhostUser(disk, socket), `vhost-user:${socket}`]),
};

/** Guest memory, and a copy that is kept up by nothing but its callback. */
function shadowed() {
  const memory = GuestMemory.allocate(SIZE);
  const copy = Buffer.alloc(SIZE, 0xee);
  memory.writeAt(0, copy);
  memory.onWrite((gpa, length) => memory.readAt(gpa, copy.subarray(gpa, gpa + length)));
  return { memory, log: memory.trackWrites(), isCopyRight: () => copy.equals(memory.fullMapping().bytes) };
}

test.each(Object.keys(DISKS))("a read from %s is reported after its bytes and before its end", async (name) => {
  const disk = await DISKS[name]();
  const { memory, log, isCopyRight } = shadowed();
  const many = Array.from({ length: 40 }, (_, index) => 100 + index);
  for (const [range, pages] of [
    [PagedRange.contiguous(PAGE_SIZE, PAGE_SIZE), [1]],
    [new PagedRange(0, 3 * PAGE_SIZE, [9, 3, 4]), [3, 4, 9]],
    [new PagedRange(4001, 512, [20, 12]), [12, 20]],
    [new PagedRange(0, 40 * PAGE_SIZE, many), many],
  ]) {
    const buffers = new RequestBuffers(memory, range, { writable: true });
    await disk.read(0, buffers);
    expect([log.take(), isCopyRight()]).toEqual([pages, true]);
    await disk.write(0, buffers);
    expect(log.take()).toEqual([]);
  }
});

test("a read that fails after part of it has landed is reported", async () => {
  const { file } = scratch();
  const disk = await open(file);
  const { memory, log, isCopyRight } = shadowed();
  writeFileSync(file, randomBytes(PAGE_SIZE));
  const buffers = new RequestBuffers(memory, new PagedRange(0, 2 * PAGE_SIZE, [5, 7]), { writable: true });
  await expect(disk.read(0, buffers)).rejects.toThrow("cut short");
  expect([log.take(), isCopyRight()]).toEqual([[5, 7], true]);
});

test.each([0n, VirtioFeature.RING_PACKED])("a device's ring and status are reported (features %i)", async (format) => {
  const device = new VirtioBlkDevice(await open(scratch().file));
  const { memory, log, isCopyRight } = shadowed();
  const [layout, features] = [layOutQueue(0, 8), format | VirtioFeature.VERSION_1 | VirtioFeature.EVENT_IDX];
  memory.fillAt(2 * PAGE_SIZE, 0, 16);
  const writable = [
    { gpa: 4 * PAGE_SIZE, length: 512 },
    { gpa: 6 * PAGE_SIZE, length: 1 },
  ];
  new DriverQueue(memory, layout, features).add({ readable: [{ gpa: 2 * PAGE_SIZE, length: 16 }], writable });
  log.take();
  device.acceptFeatures(features);
  const atInterrupt = await new Promise((resolve) => {
    device.startQueue(0, { memory, layout, interrupt: () => resolve([log.take(), isCopyRight()]) });
  });
  await device.reset();
  expect([...atInterrupt, isCopyRight()]).toEqual([[0, 4, 6], true, true]);
});

describe("memory that can move", () => {
  const program = `
    import { readFileSync } from "node:fs";
    import { openDisk } from "${CHECKOUT}dist/disk.js";
    import { GuestMemory, PagedRange, RequestBuffers } from "${CHECKOUT}dist/guestmem.js";
    const [file] = process.argv.slice(1);
    const disk = await openDisk(file, { readOnly: true });
    const heap = new WebAssembly.Memory({ initial: 16 });
    const buffers = new RequestBuffers(GuestMemory.wrap(heap), PagedRange.contiguous(0, ${SIZE}), { writable: true });
    const read = disk.read(0, buffers);
    heap.grow(16);
    await read;
    const hasData = readFileSync(file).equals(new Uint8Array(heap.buffer, 0, ${SIZE}));
    await disk.read(0, new Uint8Array(heap.buffer, 512, 512));
    console.log(JSON.stringify({ hasData, bounced: disk.counters.bytesBounced }));
    await disk.close();`;
  const node = `exec "$0" --input-type=module --eval "$1"`;

  test.each([
    ["grows in place is read into without a copy", `${node} "$2"`, 0],
    ["grows in place needs no copy without the addon either", `export GUESTIO_NO_ADDON=1; ${node} "$2"`, 0],
    ["moves is never given to the kernel", `ulimit -v 3000000; ${node} --disable-wasm-trap-handler "$2"`, SIZE + 512],
  ])("a WebAssembly heap that %s", async (_, command, bounced) => {
    const output = await outputOf("bash", ["-c", command, process.execPath, program, scratch().file]);
    expect(JSON.parse(output)).toEqual({ hasData: true, bounced });
  });

  test.each([
    ["transferred", (buffer) => structuredClone(buffer, { transfer: [buffer] })],
    ["shrunk", (buffer) => buffer.resize(8)],
  ])("a read into a buffer that is %s meanwhile fails", async (_, takeAway) => {
    const disk = await open(scratch().file, { engine: "threads" });
    const buffer = new ArrayBuffer(512, { maxByteLength: 512 });
    const read = disk.read(0, new Uint8Array(buffer));
    const keptAlive = takeAway(buffer);
    await expect(read).rejects.toThrow("its buffer was detached or has shrunk");
    expect(keptAlive?.byteLength ?? 512).toBe(512);
  });
});
