import { deepStrictEqual } from "node:assert";
import { readFileSync, truncateSync } from "node:fs";
import { expect, test } from "vitest";
import { run } from "../../../../../test/support/run.ts";
import { AdaptiveEngine } from "../../../src/backends/file/engines/adaptive.ts";
import { forward } from "../../../src/index.ts";
import { bytesOf, fileWith, holding, MiB, noise, opened, program, readAll, scattered } from "./support.ts";

function endsAtOnce(disk, request) {
  let hasEnded = false;
  forward(disk, request, { resolve: () => (hasEnded = true), reject() {} });
  return hasEnded;
}

test.each([
  ["sync", true, true],
  ["mmap", true, true],
  ["adaptive", false, true],
  ["io_uring", false, false],
  ["threads", false, false],
])("on %s, a read ends inside the call: %s, and a write: %s", async (engine, read, write) => {
  const path = fileWith(noise(MiB));
  const disk = await opened(path, { engine });
  const buffers = scattered(8192);
  // The turn is long over, as after an emulator's slice.
  Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0, 3);
  expect(endsAtOnce(disk, { kind: "read", offset: 4096, buffers })).toBe(read);
  expect(endsAtOnce(disk, { kind: "write", offset: 65536, buffers: holding(noise(4096, 2)) })).toBe(write);
  await disk.close();
  deepStrictEqual(bytesOf(buffers), noise(MiB).subarray(4096, 12288));
  deepStrictEqual(readFileSync(path).subarray(65536, 65536 + 4096), noise(4096, 2));
});

test("the adaptive engine leaves writes to the background for 19 times as long as a slow one took", () => {
  let [now, writeTakes] = [0, 0.01];
  const inline = {
    perform() {
      now += writeTakes;
      return 4096;
    },
  };
  const engine = new AdaptiveEngine(inline, { start() {} }, { now: () => now });
  const isInline = (changes = {}) => {
    let isDone = false;
    engine.start({ isWrite: true, length: 4096, completed: () => (isDone = true), ...changes });
    return isDone;
  };
  expect([{}, { isWrite: false }, { isDirect: true }, { length: 4 * MiB }].map(isInline)).toEqual([
    true,
    false,
    false,
    false,
  ]);
  [now, writeTakes] = [1000, 100];
  expect(isInline()).toBe(true);
  [now, writeTakes] = [2999, 0.01];
  expect(isInline()).toBe(false);
  now = 3000;
  expect([isInline(), isInline()]).toEqual([true, true]);
});

test.each([0, 5000, MiB - 512])(
  "a mapped file that is cut to %i bytes fails the reads of what is lost",
  async (size) => {
    const path = fileWith(noise(MiB));
    const disk = await opened(path, { engine: "mmap" });
    deepStrictEqual(await readAll(disk, 0, 8192), noise(8192));
    expect(readFileSync("/proc/self/maps", "utf8")).toContain(path);
    truncateSync(path, size);
    const page = size - (size % 4096);
    await expect(readAll(disk, page, 4096)).rejects.toThrow("has been cut short");
    if (page > 0) deepStrictEqual(await readAll(disk, 0, page), noise(page));
    await disk.close();
    expect(readFileSync("/proc/self/maps", "utf8")).not.toContain(path);
  },
);

test("a SIGBUS that is not the mapping's still ends the process", async () => {
  const body = `
    const disk = await openDisk(process.argv[2], { engine: "mmap" });
    await disk.read(0, new Uint8Array(512));
    process.kill(process.pid, "SIGBUS");
    setTimeout(() => {}, 5000);`;
  const shell = ['ulimit -c 0; exec "$@"', "sh", process.execPath, program(body), fileWith(noise(MiB))];
  expect((await run("sh", ["-c", ...shell])).signal).toBe("SIGBUS");
});
