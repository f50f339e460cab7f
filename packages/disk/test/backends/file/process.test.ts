// What only a process of its own can show: how it ends, and how it copes without a ring or the addon.
import { deepStrictEqual } from "node:assert";
import { readFileSync } from "node:fs";
import { describe, expect, test } from "vitest";
import { loopDevice, testAsRoot } from "../../../../../test/support/devices.ts";
import { testWith } from "../../../../../test/support/peers.ts";
import { guestio, outputOf, run } from "../../../../../test/support/run.ts";
import { scratchFile } from "../../../../../test/support/scratch.ts";
import { ENGINES, fileWith, MiB, noise, program } from "./support.ts";

const withStrace = testWith({ strace: "strace" });
const NO_ADDON = { env: { ...process.env, GUESTIO_NO_ADDON: "1" } };

const terminateWhileReading = (engine) => `
  import { once } from "node:events";
  import { setTimeout } from "node:timers/promises";
  import { isMainThread, parentPort, Worker, workerData } from "node:worker_threads";
  const size = 64 * 2 ** 20;
  if (isMainThread) {
    const shared = new SharedArrayBuffer(size, { maxByteLength: size });
    const worker = new Worker(new URL(import.meta.url), { workerData: { shared, path: process.argv[2] } });
    await once(worker, "message");
    await worker.terminate();
    const bytes = Buffer.from(shared, 0, size).fill(0);
    await setTimeout(300);
    console.log(bytes.includes(1) ? "written" : "untouched");
  } else {
    const disk = await openDisk(workerData.path, { format: "raw", direct: true, engine: "${engine}" });
    const bytes = new Uint8Array(workerData.shared, 0, size);
    const readAll = () => Promise.all(Array.from({ length: 16 }, () => disk.read(0, bytes)));
    readAll();
    setImmediate(() => parentPort.postMessage("reading"));
  }`;

describe.each(ENGINES)("%s", (engine) => {
  test("a request keeps the process alive, and an idle disk does not", async () => {
    const source = `
      const disk = await openDisk(process.argv[2], { direct: true, engine: "${engine}" });
      const writes = Array.from({ length: 32 }, (_, n) => disk.write(n * 2 ** 20, new Uint8Array(2 ** 19)));
      Promise.all(writes).then(() => disk.flush()).then(() => console.log("done"));`;
    expect(await outputOf(process.execPath, [program(source), fileWith(32 * MiB)], { timeout: 60_000 })).toBe("done\n");
  });

  test("once a worker has ended, the kernel no longer writes to its memory", async () => {
    const source = terminateWhileReading(engine);
    const { status, stdout } = await run(process.execPath, [program(source), fileWith(Buffer.alloc(64 * MiB, 1))]);
    expect({ status, stdout }).toEqual({ status: 0, stdout: "untouched\n" });
  });

  test("a process can exit with requests in flight", async () => {
    const source = `
      const disk = await openDisk(process.argv[2], { direct: true, engine: "${engine}" });
      for (let n = 0; n < 64; n++) disk.read(0, new Uint8Array(2 ** 20));
      setImmediate(() => process.exit(7));`;
    expect(await run(process.execPath, [program(source), fileWith(noise(MiB))])).toMatchObject({
      status: 7,
      stderr: "",
    });
  });
});

const useTwice = `
  for (const path of process.argv.slice(2)) {
    const disk = await openDisk(path, { format: "raw" });
    await Promise.all(Array.from({ length: 100 }, (_, n) => disk.write(n * 1024, Buffer.alloc(512, 1))));
    await disk.flush();
    console.log(disk.engine);
  }
  await openDisk(process.argv[2], { engine: "io_uring", shared: true }).catch((error) => console.log(error.code));`;

const failing = (injection, source = useTwice, files = [fileWith(MiB), fileWith(MiB)]) =>
  run(
    "strace",
    [
      "-f",
      "-o",
      scratchFile("trace"),
      "-e",
      `trace=${injection.split(":")[0]}`,
      "-e",
      `inject=${injection}`,
      process.execPath,
      program(source),
      ...files,
    ],
    { env: { ...process.env, UV_USE_IO_URING: "0" } },
  );

withStrace.each([
  ["EPERM", "seccomp"],
  ["ENOMEM", "locked memory"],
])("where a ring fails with %s, threads take over with one note", async (errno, cause) => {
  const { stdout, stderr } = await failing(`io_uring_setup:error=${errno}`);
  expect(stdout).toBe("threads\nthreads\nDISK_UNSUPPORTED\n");
  expect(stderr).toMatch(new RegExp(`^guestio: using the threads engine.*${cause}.*\n$`));
});

// From 1.50 on, libuv always has rings of its own. Their calls would get the failures that are meant for ours.
const hasOwnRings = Number(process.versions.uv.split(".")[1]) >= 50;

withStrace.skipIf(hasOwnRings).each([
  ["a smaller ring is tried when memory is short", "io_uring_setup:error=ENOMEM:when=1..2"],
  ["a submission that the kernel refuses for now is repeated", "io_uring_enter:error=EAGAIN:when=2..6"],
])("%s", async (_, injection) => {
  expect(await failing(injection)).toMatchObject({ status: 0, stdout: "io_uring\nio_uring\n", stderr: "" });
});

describe.skipIf(hasOwnRings)("when io_uring_enter fails for good", () => {
  const NOTE = /^guestio: going on with the threads engine, as io_uring has failed: .*\n/;
  // The first call is the check at the ring's setup. With a format given, opening a file makes none.
  const fromCall = (call) => `io_uring_enter:error=EIO:when=${call}+`;

  withStrace("threads do what the kernel has not seen, and all that follows", async () => {
    const files = [fileWith(MiB), fileWith(MiB)];
    const { status, stdout, stderr } = await failing(fromCall(2), useTwice, files);
    expect([status, stdout, stderr]).toEqual([0, "io_uring\nthreads\nDISK_UNSUPPORTED\n", expect.stringMatching(NOTE)]);
    for (const file of files) expect(readFileSync(file).filter((byte) => byte === 1)).toHaveLength(100 * 512);
  });

  withStrace("reads that the kernel holds end only once it has let go of them, and close ends", async () => {
    const source = `
      import { setTimeout } from "node:timers/promises";
      const disk = await openDisk(process.argv[2], { format: "raw", direct: true });
      const { bytes } = GuestMemory.allocate(disk.size).fullMapping();
      const parts = Array.from({ length: 4 }, (_, n) => bytes.subarray(n * 2 ** 24, (n + 1) * 2 ** 24));
      const arrived = Promise.all(parts.map(async (part, n) => {
        await disk.read(n * part.length, part);
        const isWhole = !Buffer.from(part.buffer, part.byteOffset, part.length).includes(0);
        part.fill(0);
        return isWhole;
      }));
      await disk.close();
      await setTimeout(200);
      console.log(...(await arrived), Buffer.from(bytes.buffer, bytes.byteOffset, bytes.length).includes(1));`;
    const result = await failing(fromCall(3), source, [fileWith(Buffer.alloc(64 * MiB, 1))]);
    expect(result).toMatchObject({
      status: 0,
      stdout: "true true true true false\n",
      stderr: expect.stringMatching(NOTE),
    });
  });

  withStrace("a flush whose result is lost fails", async () => {
    const source = `
      import { writeFileSync } from "node:fs";
      writeFileSync(process.argv[2], Buffer.alloc(2 ** 20, 1));
      const disk = await openDisk(process.argv[2], { format: "raw" });
      await disk.flush().catch((error) => console.log(error.code));
      await disk.close();`;
    const { status, stdout, stderr } = await failing(fromCall(3), source);
    // A kernel before 6.1, or a quick disk, gives the result without a further call.
    expect([status, stdout]).toEqual([0, NOTE.test(stderr) ? "DISK_IO\n" : ""]);
  });

  withStrace("a worker that is terminated still waits for the kernel", async () => {
    const result = await failing(fromCall(3), terminateWhileReading("io_uring"), [fileWith(Buffer.alloc(64 * MiB, 1))]);
    expect(result).toMatchObject({ status: 0, stdout: "untouched\n" });
  });
});

const everyOperation = `
  const disk = await openDisk(process.argv[2], { direct: true, sectorSize: 512 });
  const memory = GuestMemory.allocate(8192);
  const buffers = new RequestBuffers(memory, new PagedRange(0, 8192, [1, 0]), { writable: true });
  await disk.read(0, buffers);
  await disk.write(8192, buffers, { fua: true });
  const { bytesBounced } = disk.counters;
  await disk.writeZeroes(512, 1024);
  await disk.discard(4096, 4096);
  await disk.flush();
  console.log(JSON.stringify({ engine: disk.engine, bytesBounced, ...disk.geometry, extents: await disk.extents() }));`;

async function checkWithoutAddon(pathOf, expected) {
  const file = fileWith(noise(16384));
  const report = JSON.parse(await outputOf(process.execPath, [program(everyOperation), await pathOf(file)], NO_ADDON));
  const extents = [{ offset: 0, length: 16384, allocated: true, zero: false }];
  expect(report).toMatchObject({
    engine: "threads",
    bytesBounced: 0,
    size: 16384,
    afterDiscard: "unchanged",
    extents,
    ...expected,
  });
  deepStrictEqual(readFileSync(file), Buffer.concat([noise(8192).fill(0, 512, 1536), noise(8192)]));
}

test("every operation works on a file without the addon", () => checkWithoutAddon((file) => file, {}));

testAsRoot("and on a device with 4096-byte sectors", () =>
  checkWithoutAddon((file) => loopDevice(file, "--sector-size=4096"), { physicalSectorSize: 4096 }),
);

test("doctor says what works, and why not", async () => {
  const healthy = await guestio(["doctor"]);
  expect(healthy.status).toBe(0);
  expect(healthy.stdout).toMatch(/^yes +io_uring engine/m);
  const bare = await guestio(["doctor"], NO_ADDON);
  expect(bare.status).toBe(0);
  expect(bare.stdout).toMatch(/^no +io_uring engine .*GUESTIO_NO_ADDON is set/m);
  expect(bare.stdout).toMatch(/^yes +threads engine/m);
});
