import { expect, test } from "vitest";
import { ramDisk } from "../../disk/src/index.ts";
import { faults, volatile } from "../src/index.ts";
import { bytesOf, filled } from "./disks.ts";

test("a power cut reports exactly the bytes that it lost", async () => {
  const fates = new Set();
  for (let seed = 0; seed < 20; seed++) {
    await using disk = volatile(ramDisk(8 * 4096));
    for (let block = 0; block < 8; block++) await disk.write(block * 4096, filled(4096, 1), { fua: block === 3 });
    await disk.powerCut(seed);
    expect(disk.lastCut).toMatchObject({ seed, unflushed: 7 });
    const expected = filled(disk.size, 1);
    for (const { number, offset, length, kept } of disk.lastCut.lost) {
      expect(offset).toBe(number * 4096);
      expected.fill(0, offset, offset + length);
      for (const piece of kept) expected.fill(1, piece.offset, piece.offset + piece.length);
      fates.add(kept.length > 0 ? "torn" : "lost");
    }
    expect(Buffer.compare(await bytesOf(disk), expected)).toBe(0);
  }
  expect(fates.size).toBe(2);
});

test("silent faults are listed with the place that they struck", async () => {
  const rules = [
    { fault: "lost-write", times: 1 },
    { fault: "misdirected-write", to: 2048, times: 1 },
    { fault: "flipped-bit", times: 1 },
  ];
  await using disk = faults(ramDisk(4096), { rules });
  await disk.write(0, filled(512, 1));
  await disk.write(512, filled(512, 2));
  const read = await bytesOf(disk);
  expect(disk.silentFaults).toMatchObject([
    { fault: "lost-write", on: "write", offset: 0, length: 512 },
    { fault: "misdirected-write", on: "write", offset: 512, to: 2048 },
    { fault: "flipped-bit", on: "read", offset: 0, length: 4096 },
  ]);
  const { byte, bit } = disk.silentFaults[2];
  read[byte] ^= 1 << bit;
  expect(Buffer.compare(read, await bytesOf(disk))).toBe(0);
});
