import { readFileSync, statSync, writeFileSync } from "node:fs";
import { expect, test } from "vitest";
import { scratchFile } from "../../../test/support/scratch.ts";
import { readWriteLog } from "../../crash/src/index.ts";
import { ramDisk } from "../../disk/src/index.ts";
import { checkDisk } from "../../testing/src/index.ts";
import { faults, record } from "../src/index.ts";
import { filled } from "./disks.ts";

const MiB = 2 ** 20;
const listing = async (path) =>
  (await readWriteLog(path)).entries.map(({ kind, offset, length, fua, text }) =>
    [kind, text, length > 0 && `${offset}+${length}`, fua && "fua"].filter(Boolean).join(" "),
  );

test("record passes the conformance suite", () =>
  checkDisk(({ unreliable }) => record(unreliable(ramDisk(MiB)), { path: scratchFile() }), { requests: 100 }));

test("the bytes of a log are those that the kernel defines", async () => {
  const path = scratchFile();
  const disk = record(ramDisk(MiB), { path });
  await disk.write(1024, filled(512, 7), { fua: true });
  await disk.discard(2048, 4096);
  await disk.flush();
  disk.mark("done");
  await disk.close();

  const expected = Buffer.alloc(6 * 512);
  const put = (sector, ...fields) =>
    fields.map((field, index) => expected.writeBigUInt64LE(BigInt(field), sector * 512 + index * 8));
  put(0, 0x6a736677736872n, 1, 4, 512);
  put(1, 2, 1, 2, 0);
  expected.fill(7, 1024, 1536);
  put(3, 4, 8, 4, 0);
  put(4, 0, 0, 1, 0);
  put(5, 0, 0, 8, 4);
  expected.write("done", 5 * 512 + 32);
  expect(readFileSync(path).equals(expected)).toBe(true);
});

test("a flush comes before every write that had not completed when it started", async () => {
  const path = scratchFile();
  const below = faults(ramDisk(MiB));
  await using disk = record(below, { path });
  await disk.write(0, filled(512, 1));
  below.inject({ fault: "hang", on: ["write"], times: 1 });
  const slowWrite = disk.write(512, filled(512, 2));
  await disk.flush();
  below.release();
  await slowWrite;

  below.inject({ fault: "hang", on: ["flush"], times: 1 });
  const slowFlush = disk.flush();
  await disk.write(1024, filled(512, 3));
  expect((await listing(path)).at(-2)).toBe("empty");
  below.release();
  await slowFlush;
  expect(await listing(path)).toEqual(["write 0+512", "flush", "write 512+512", "flush", "write 1024+512"]);
});

test("requests that fail claim nothing", async () => {
  const path = scratchFile();
  await using disk = record(faults(ramDisk(MiB), { rules: [{ fault: "io-error" }] }), { path });
  await expect(disk.write(0, filled(512, 1))).rejects.toThrow("injected");
  await expect(disk.flush()).rejects.toThrow("injected");
  expect(await listing(path)).toEqual(["empty"]);
});

test("zeroes take no space, a resize is logged, and a long mark is cut between characters", async () => {
  const path = scratchFile();
  await using disk = record(ramDisk(2 ** 30), { path });
  await disk.writeZeroes(0, 2 ** 30, { fua: true });
  await disk.resize(MiB);
  await disk.resize(2 * MiB);
  disk.mark("é".repeat(300));
  expect(await listing(path)).toEqual([
    `zeroes 0+${2 ** 30} fua`,
    `discard ${MiB}+${2 ** 30 - MiB}`,
    `zeroes ${MiB}+${MiB}`,
    `mark ${"é".repeat(239)}`,
  ]);
  expect(statSync(path).blocks * 512).toBeLessThan(MiB);
});

test("it never replaces a file", () => {
  const path = scratchFile();
  writeFileSync(path, "precious");
  expect(() => record(ramDisk(MiB), { path })).toThrow(/exists/);
  expect(readFileSync(path, "utf8")).toBe("precious");
  expect(() => record(ramDisk(MiB))).toThrow("needs a log's path");
});
