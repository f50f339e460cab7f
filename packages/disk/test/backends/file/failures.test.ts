import { deepStrictEqual, ok } from "node:assert";
import { readFileSync, rmSync, truncateSync, writeFileSync } from "node:fs";
import { describe, expect, onTestFinished, test } from "vitest";
import { loopDevice, mounted, testAsRoot } from "../../../../../test/support/devices.ts";
import { scratchFile } from "../../../../../test/support/scratch.ts";
import { chooseEngine } from "../../../src/backends/file/engines/choose-engine.ts";
import { FileBackend } from "../../../src/backends/file/file-backend.ts";
import { Flusher } from "../../../src/backends/file/flusher.ts";
import { openHostFile } from "../../../src/backends/file/host-file.ts";
import { Disk, openFile } from "../../../src/index.ts";
import { ENGINES, fileWith, holding, MiB, noise, opened, readAll } from "./support.ts";

/** A disk whose system calls pass through `meddle(operation, realEngine)`. */
async function meddledDisk(path, engineName, meddle) {
  const real = chooseEngine(engineName);
  const engine = {
    name: real.name,
    dataSync: (fd) => real.dataSync(fd),
    start: (operation) => meddle(operation, real),
  };
  const file = await openHostFile(path, { direct: false, readOnly: false, shared: false });
  const disk = new Disk(new FileBackend(file, engine, { sectorSize: 512 }));
  onTestFinished(() => disk.close());
  return disk;
}

describe.each(ENGINES)("%s", (engine) => {
  test("short calls, EINTR and EAGAIN are carried on from the right byte", async () => {
    const path = fileWith(32768);
    let calls = 0;
    const disk = await meddledDisk(path, engine, (operation, real) => {
      if (++calls % 5 < 2) return setImmediate(() => operation.completed(calls % 2 ? -4 : -11));
      const [{ hostAddress, bytes }] = operation.pieces;
      const length = Math.min(bytes.length, 1500);
      const pieces = [{ hostAddress, length, bytes: bytes.subarray(0, length) }];
      real.start({ ...operation, length, pieces, completed: (result) => operation.completed(result) });
    });
    await disk.write(0, holding(noise(32768)));
    deepStrictEqual(readFileSync(path), noise(32768));
    deepStrictEqual(await readAll(disk), noise(32768));
  });

  testAsRoot("a file system that fills up fails only the writes that do not fit", async () => {
    const path = fileWith(4 * MiB, `${await mounted("-t", "tmpfs", "-o", "size=1m", "none")}/disk.img`);
    const disk = await opened(path, { engine });
    await disk.write(0, holding(noise(MiB - 8 * 4096)));
    const offsets = Array.from({ length: 16 }, (_, index) => 2 * MiB + index * 4096);
    const outcomes = await Promise.allSettled(offsets.map((at) => disk.write(at, holding(noise(4096, 2)))));
    const stored = offsets.filter((_, index) => outcomes[index].status === "fulfilled");
    expect(stored).toHaveLength(8);
    for (const at of stored) deepStrictEqual(await readAll(disk, at, 4096), noise(4096, 2));
    expect(outcomes.flatMap(({ reason }) => reason?.code ?? [])).toEqual(Array(8).fill("DISK_NO_SPACE"));

    await disk.discard(0, 4 * MiB);
    const tooLong = disk.write(0, holding(noise(2 * MiB)));
    await expect(tooLong).rejects.toMatchObject({ code: "DISK_NO_SPACE", cause: { code: "ENOSPC" } });
  });

  testAsRoot("after the device has lost a write, no flush succeeds", async () => {
    const folder = await mounted("-t", "tmpfs", "-o", "size=1m", "none");
    const filler = fileWith(noise(MiB), `${folder}/filler`);
    const disk = await opened(await loopDevice(fileWith(MiB, `${folder}/disk.img`)), { engine });
    await disk.write(0, holding(noise(8192)));
    const flushes = await Promise.allSettled([disk.flush(), disk.flush(), disk.flush()]);
    ok(flushes.every(({ status }) => status === "rejected"));
    rmSync(filler);
    await expect(disk.flush()).rejects.toThrow("an earlier flush failed");
    await expect(disk.write(0, noise(512), { fua: true })).rejects.toThrow("an earlier flush failed");
  });
});

test("a flush is never answered by a sync that began before it", async () => {
  const syncs = [];
  const flusher = new Flusher(() => new Promise((finish) => syncs.push(finish)));
  const done = [];
  const flush = (name) => flusher.flush().then(() => done.push(name));
  const flushes = [flush("first")];
  await new Promise(setImmediate);
  flushes.push(flush("second"), flush("third"));
  syncs[0]();
  await new Promise(setImmediate);
  expect(done).toEqual(["first"]);
  syncs[1]();
  await Promise.all(flushes);
  expect(syncs).toHaveLength(2);
});

test("the lost part of a file that was cut short is no hole, even if the file had grown", async () => {
  const path = scratchFile();
  writeFileSync(path, Buffer.alloc(8192, 1));
  await using disk = await openFile(path);
  truncateSync(path, 65536);
  disk.refreshSize();
  expect((await disk.extents()).at(-1)).toMatchObject({ zero: true });
  truncateSync(path, 16384);
  await expect(disk.extents()).rejects.toThrow("had 65536 bytes and has been cut short");
  await expect(disk.read(32768, new Uint8Array(512))).rejects.toThrow("cut short");
});
