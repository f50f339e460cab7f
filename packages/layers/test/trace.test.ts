import { openSync, readFileSync, writeFileSync } from "node:fs";
import fc from "fast-check";
import { expect, test } from "vitest";
import { scratchFile } from "../../../test/support/scratch.ts";
import { backendOver, Disk, nullDisk, ramDisk } from "../../disk/src/index.ts";
import { LineWriter, trace } from "../src/index.ts";

const MIB = 2 ** 20;
const linesOf = (path) => readFileSync(path, "utf8").trimEnd().split("\n");

test("each kind of request becomes what fio has for it, in order of time from the first", async () => {
  const path = scratchFile();
  const below = new Disk(backendOver(nullDisk(2 ** 50), { supports: ["fua", "discard", "writeZeroes", "extents"] }));
  const disk = trace(below, { path, name: "vda" });
  await disk.read(2 ** 49 + 512, new Uint8Array(1024));
  await disk.write(0, new Uint8Array(512), { fua: true });
  await disk.extents(0, 512);
  await disk.discard(512, 33 * MIB);
  await disk.writeZeroes(0, 4096);
  await disk.writeZeroes(0, MIB + 512, { keepAllocated: true });
  await disk.flush();
  await disk.close();
  const [header, ...lines] = linesOf(path);
  expect(header).toBe("fio version 3 iolog");
  expect(lines.map((line) => line.replace(/^\d+ vda /, ""))).toEqual([
    ...["add", "open", `read ${2 ** 49 + 512} 1024`, "write 0 512", "datasync 0 0"],
    ...[`trim 512 ${32 * MIB}`, `trim ${32 * MIB + 512} ${MIB}`, "trim 0 4096"],
    ...[`write 0 ${MIB}`, `write ${MIB} 512`, "datasync 0 0", "close"],
  ]);
  const times = lines.map((line) => Number.parseInt(line, 10));
  expect(times).toEqual(times.toSorted((a, b) => a - b));
  expect([times[2], times.at(-1) > 0]).toEqual([0, true]);
});

test("requests that arrive together have their own lines, across many chunks", async () => {
  const path = scratchFile();
  const disk = trace(nullDisk(2 ** 40), { path });
  const kinds = Array.from({ length: 10_000 }, (_, index) => (index % 7 < 5 ? "read" : "write"));
  await Promise.all(kinds.map((kind, index) => disk[kind](512 * index ** 2, new Uint8Array(512))));
  await disk.close();
  const lines = linesOf(path).slice(3, -1);
  expect(lines.map((line) => line.replace(/^\d+ disk /, ""))).toEqual(
    kinds.map((kind, index) => `${kind} ${512 * index ** 2} 512`),
  );
});

test("lines reach the file while the disk is open", async () => {
  const path = scratchFile();
  await using disk = trace(ramDisk(MIB), { path });
  await disk.read(0, new Uint8Array(512));
  await expect.poll(() => linesOf(path).at(-1), { timeout: 20_000 }).toBe("0 disk read 0 512");
});

test("an earlier trace is replaced, and nothing else is", async () => {
  const path = scratchFile();
  writeFileSync(path, `fio version 2 iolog\n${"old read 0 512\n".repeat(100)}`);
  await trace(ramDisk(MIB), { path }).close();
  expect(linesOf(path)).toHaveLength(4);
  writeFileSync(path, "precious");
  expect(() => trace(ramDisk(MIB), { path })).toThrow("it holds something else");
  expect(() => trace(ramDisk(MIB), { path, name: "my disk" })).toThrow("no space");
  expect(() => trace(ramDisk(MIB), { path: "/dev/null" })).toThrow("not a regular file");
  expect(readFileSync(path, "utf8")).toBe("precious");
});

test("numbers are written as JavaScript writes them, across many chunks", () => {
  const edges = Array.from({ length: 16 }, (_, power) => [10 ** power - 1, 10 ** power - 0.5, 10 ** power]).flat();
  const numbers = [
    ...Array(10_000).keys(),
    ...edges,
    2 ** 31,
    2 ** 53 - 1,
    90_071_992e8 - 1,
    ...fc.sample(fc.maxSafeNat(), { seed: 1, numRuns: 20_000 }),
  ];
  const path = scratchFile();
  const output = new LineWriter(openSync(path, "w"));
  for (const number of numbers) output.number(number).endLine();
  output.close();
  expect(linesOf(path).join()).toBe(numbers.map(Math.floor).join());
});

test("a log that cannot be written fails only when it is closed", () => {
  const output = new LineWriter(openSync("/dev/full", "w"));
  for (let line = 0; line < 100_000; line++) output.number(line).endLine();
  expect(() => output.close()).toThrow("ENOSPC");
});
