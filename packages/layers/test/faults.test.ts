import { deepStrictEqual } from "node:assert";
import { expect, test } from "vitest";
import { ManualClock } from "../../clock/src/index.ts";
import { ramDisk } from "../../disk/src/index.ts";
import { faults, volatile } from "../src/index.ts";
import { bytesOf, filled, sectorsOf } from "./disks.ts";

const faulty = (...rules) => faults(ramDisk(4 * 512), { rules });
const outcome = (pending) =>
  pending.then(
    () => "ok",
    (error) => error.code,
  );
const write = (disk, sector, value = 1) => disk.write(sector * 512, filled(512, value));

/** A dot for each sector that can be read, and an x for each that cannot. */
async function readable(disk, sectors = [0, 1, 2, 3]) {
  const marks = sectors.map((sector) =>
    bytesOf(disk, sector * 512, 512).then(
      () => ".",
      () => "x",
    ),
  );
  return (await Promise.all(marks)).join("");
}

test("a rule matches by operation, range and count", async () => {
  expect(await readable(faulty({ fault: "io-error", on: ["write"] }))).toBe("....");
  expect(await readable(faulty({ fault: "io-error", offset: 512, length: 513 }))).toBe(".xx.");
  expect(await outcome(faulty({ fault: "io-error", offset: 0 }).flush())).toBe("ok");
  expect(await outcome(faulty({ fault: "io-error" }).flush())).toBe("DISK_IO");
  const counted = faulty({ fault: "io-error", offset: 1536, after: 1, times: 2 });
  expect([await readable(counted, [0, 3, 0, 3, 3, 3]), counted.faultCount]).toEqual(["...xx.", 2]);
});

test("a probability is met, and its seed decides which requests suffer", async () => {
  const rules = [{ fault: "io-error", probability: 0.25 }];
  const withSeed = (seed) => readable(faults(ramDisk(512), { rules, seed }), new Array(2000).fill(0));
  const marks = await withSeed(1);
  expect(marks.replaceAll(".", "").length / 2000).toBeCloseTo(0.25, 1);
  expect(await withSeed(1)).toBe(marks);
  expect(await withSeed(2)).not.toBe(marks);
});

test("a bad sector fails reads until it is written", async () => {
  const disk = faulty({ fault: "bad-sector", offset: 600, length: 1000 });
  expect(await readable(disk)).toBe(".xxx");
  await expect(bytesOf(disk)).rejects.toThrow("bad sector at offset 512");
  await write(disk, 2);
  await disk.discard(512, 512);
  disk.inject({ fault: "io-error", on: ["write"] });
  await expect(write(disk, 3)).rejects.toThrow();
  expect(await readable(disk)).toBe(".x.x");
  disk.clear();
  expect(await readable(disk)).toBe("....");
});

test("a sector that goes bad under a read stays bad", async () => {
  const disk = faulty({ fault: "bad-sector", after: 2, times: 1 });
  expect([await readable(disk), await readable(disk)]).toEqual(["..x.", "..x."]);
  await disk.writeZeroes(1024, 512);
  expect(await readable(disk)).toBe("....");
});

test("a full disk refuses writes and serves the rest", async () => {
  const disk = faulty({ fault: "no-space", after: 1 });
  const requests = [write(disk, 0), write(disk, 1), disk.writeZeroes(0, 512), disk.flush()];
  expect(await Promise.all(requests.map(outcome))).toEqual(["ok", "DISK_NO_SPACE", "DISK_NO_SPACE", "ok"]);
  expect(await sectorsOf(disk)).toEqual([1, 0, 0, 0]);
});

test("a flipped bit is one bit in the rule's range: for one read, or on the disk and not in the writer's pages", async () => {
  const setBits = (bytes) => [...bytes].flatMap((byte, at) => [...byte.toString(2).replaceAll("0", "")].map(() => at));
  const disk = faulty({ fault: "flipped-bit", offset: 700, length: 1, times: 1 });
  expect([setBits(await bytesOf(disk, 512)), setBits(await bytesOf(disk))]).toEqual([[188], []]);
  disk.inject({ fault: "flipped-bit", on: ["write"], offset: 9, length: 1 });
  const pages = filled(2048, 0);
  await disk.write(0, pages);
  expect([setBits(await bytesOf(disk)), setBits(pages)]).toEqual([[9], []]);
});

test("a lost write or flush succeeds and does nothing", async () => {
  const medium = ramDisk(1024);
  const disk = faults(volatile(medium), { rules: [{ fault: "lost-write", on: ["write", "flush"], after: 1 }] });
  await Promise.all([write(disk, 0), write(disk, 1)]);
  await disk.flush();
  expect([await sectorsOf(disk), await sectorsOf(medium)]).toEqual([
    [1, 0],
    [0, 0],
  ]);
});

test("a misdirected write lands anywhere but in its place", async () => {
  const landings = new Set();
  for (let seed = 0; seed < 30; seed++) {
    const disk = faults(ramDisk(2048), { seed, rules: [{ fault: "misdirected-write" }] });
    await write(disk, 1);
    landings.add((await sectorsOf(disk)).join(""));
  }
  expect([...landings].sort()).toEqual(["0001", "0010", "1000"]);
  const aimed = faulty({ fault: "misdirected-write", to: 1024 });
  await write(aimed, 0);
  expect(await sectorsOf(aimed)).toEqual([0, 0, 1, 0]);
});

test("a request hangs until it is released, its time is up or the disk closes", async () => {
  const clock = new ManualClock();
  const medium = ramDisk(1536);
  const rules = [{ fault: "hang", length: 512, duration: 100 }, { fault: "hang" }];
  const disk = faults(medium, { rules, clock, keepOpen: true });
  const [timed, held] = [write(disk, 0), write(disk, 1)];
  await clock.advance(99);
  expect(await sectorsOf(medium)).toEqual([0, 0, 0]);
  await Promise.all([timed, clock.advance(1e9)]);
  expect([await sectorsOf(medium), disk.release()]).toEqual([[1, 0, 0], 1]);
  await Promise.all([held, write(disk, 2), disk.close()]);
  deepStrictEqual(await bytesOf(medium), filled(1536, 1));
});

test.each([
  [{ fault: "io-eror" }, /did you mean "io-error"/],
  [{ fault: "misdirected-write", on: ["read"] }, /on cannot be "read"/],
  [{ fault: "io-error", probability: 5 }, /from 0 to 1, not 5/],
  [{ fault: "io-error", offset: 2048 }, /beyond the 2048 bytes/],
  [{ fault: "io-error", on: ["flush"], length: 1 }, /a flush has no range/],
  [{ fault: "io-error", duration: 5 }, /duration is for hang/],
])("the rule %o, which could not do what it says, is refused", (rule, message) => {
  expect(() => faulty(rule)).toThrow(message);
});
