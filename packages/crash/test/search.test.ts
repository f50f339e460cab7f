import { expect, onTestFinished, test, vi } from "vitest";
import { scratchFile } from "../../../test/support/scratch.ts";
import { Disk, ramDisk } from "../../disk/src/index.ts";
import { faults } from "../../layers/src/index.ts";
import { checkCrashes, exploreCrashes, openCrashState } from "../src/index.ts";
import { bytesOf, logOf, sectors } from "./support.ts";

const base = () => ramDisk(2 ** 20, { readOnly: true });
const failureOf = (options) =>
  checkCrashes(base(), { log: scratchFile(), ...options }).then(
    () => undefined,
    (error) => (error.code === "CRASH_FOUND" ? error.result.failure : Promise.reject(error)),
  );

/** Appends ten records, among unrelated writes. Sector 0 counts them. The sixth may lack a flush. */
function journal({ without } = {}) {
  return {
    async workload(disk, mark) {
      for (let row = 1; row <= 10; row++) {
        for (let other = 0; other < 4; other++) await disk.write(2 ** 19 + other * 512, sectors(1, row));
        await disk.write(row * 4096, sectors(8, row));
        if (without !== "ordering" || row !== 6) await disk.flush();
        await disk.write(0, sectors(1, row));
        if (without !== "durability" || row !== 6) await disk.flush();
        mark(`row ${row}`);
      }
    },
    async check(disk, marks) {
      const [count] = await bytesOf(disk, 0, 512);
      await disk.write(0, sectors(1, 99)); // No other check may see this.
      if (count < marks.length) throw new Error(`${marks.at(-1)} is gone`);
      return count === 0 || (await bytesOf(disk, count * 4096, 4096)).equals(sectors(8, count));
    },
  };
}

test("a sound journal passes, and the coverage adds up", async () => {
  const result = await checkCrashes(base(), { ...journal(), states: 600, workers: 3 });
  expect(result).toMatchObject({ checked: 600, stoppedBy: "states", log: { writes: 60, flushes: 20, marks: 10 } });
  expect(result.coverage).toMatchObject({
    flushPoints: { tried: 42, total: 42 },
    subsets: { tried: 300, total: 300 },
    tornAlone: { tried: 20, total: 20 },
  });
  const tried = Object.values(result.coverage).reduce((sum, each) => sum + each.tried, result.samples);
  expect(tried).toBe(result.checked - 1 + result.duplicates);
});

test.each([0, 1, 2])("a missing barrier shrinks to the one write that needed it, from seed %i", async (seed) => {
  expect(await failureOf({ ...journal({ without: "ordering" }), seed, workers: 2 })).toMatchObject({
    state: "51:49",
    lost: [{ number: 49, offset: 6 * 4096, length: 4096 }],
    lastWrite: { number: 50, offset: 0 },
    marks: [{ text: "row 5" }, { text: "row 6" }],
    reason: "returned false",
    shrunk: true,
    repeatable: true,
  });
});

test("a promise that is made before its flush is found, and its state can be opened", async () => {
  const log = scratchFile();
  const error = await checkCrashes(base(), { ...journal({ without: "durability" }), log }).catch((thrown) => thrown);
  expect(error.message).toMatch(/if write 51 is lost.*row 6 is gone.*"53:51"/s);
  await using disk = await openCrashState(base(), log, error.result.failure.state);
  expect((await bytesOf(disk, 0, 512))[0]).toBe(5);
});

test("a write that is not atomic is found torn", async () => {
  const failure = await failureOf({
    workload: (disk) => disk.write(0, sectors(8, 1), { fua: true }),
    check: async (disk) => new Set(await bytesOf(disk, 0, 4096)).size === 1,
  });
  expect(failure.state).toMatch(/^1:0@[\d-]+$/);
  expect(failure.lost[0].torn).toHaveLength(1);
});

test("writes tear only between the disk's own sectors, wherever they start", async () => {
  const seen = [];
  await checkCrashes(base(), {
    sectorSize: 4096,
    workload: (disk) => disk.write(3072, sectors(11, 1)),
    check: async (disk) => seen.push((await bytesOf(disk, 0, 3 * 4096)).reduce((sum, byte) => sum + byte) / 512),
  });
  expect(seen.sort((a, b) => a - b)).toEqual([0, 1, 2, 3, 8, 9, 10, 11]);
});

test("a failure that needs two losses among many keeps just those", async () => {
  const has = async (disk, sector) => (await bytesOf(disk, sector * 512, 512))[0] === 1;
  const failure = await failureOf({
    async workload(disk, mark) {
      for (let sector = 0; sector < 200; sector++) await disk.write(sector * 512, sectors(1, 1));
      mark("stored");
      await disk.write(2 ** 19, sectors(1, 1));
    },
    check: async (disk, marks) => marks.length === 0 || (await has(disk, 17)) || has(disk, 140),
  });
  expect(failure.state).toBe("201:17,140");
});

test("a small log is explored to its end, and no state twice", async () => {
  const seen = [];
  const { stoppedBy } = await checkCrashes(base(), {
    async workload(disk) {
      for (const sector of [0, 1, 2, 1]) await disk.write(sector * 512, sectors(1, 1));
      await disk.writeZeroes(4096, 4096);
    },
    check: async (disk) => seen.push((await bytesOf(disk, 0, 1536)).filter((_, at) => at % 512 === 0).join("")),
  });
  expect([stoppedBy, ...seen.sort()]).toEqual(["exhaustion", "000", "001", "010", "011", "100", "101", "110", "111"]);
});

test("a check that hangs has failed, and one that fails only once is said to", async () => {
  const { workload } = journal();
  const hangs = (_, marks) => marks.length > 0 || new Promise(() => {});
  expect(await failureOf({ workload, check: hangs, timeout: 0.02 })).toMatchObject({
    state: "0",
    reason: "timed out after 0.02 s",
  });
  let calls = 0;
  expect(await failureOf({ workload, check: () => ++calls !== 2 })).toMatchObject({ repeatable: false });
});

test("mistakes and a broken base are not taken for a crash's damage", async () => {
  await expect(failureOf({ ...journal(), check: () => false })).rejects.toMatchObject({ code: "INVALID_ARGUMENT" });
  await expect(failureOf({ ...journal(), state: 5 })).rejects.toThrow("states");
  await expect(failureOf({ ...journal(), workers: 0 })).rejects.toThrow("workers");
  await expect(failureOf({ ...journal(), signal: 1 })).rejects.toThrow("signal must be an AbortSignal");
  await expect(failureOf({ ...journal(), onProgress: 1 })).rejects.toThrow("onProgress must be a function");
  const broken = faults(base(), { rules: [{ fault: "io-error", offset: 2 ** 18, length: 512, after: 3 }] });
  const check = (disk) => bytesOf(disk, 2 ** 18, 512);
  await expect(checkCrashes(broken, { ...journal(), check })).rejects.toMatchObject({ code: "DISK_IO" });
});

test("a signal ends the search with what it has covered", async () => {
  const log = await logOf((disk) => journal().workload(disk, () => {}));
  const stop = new AbortController();
  const onProgress = ({ checked }) => checked === 5 && stop.abort();
  const result = await exploreCrashes(base(), log, { check() {}, signal: stop.signal, onProgress });
  expect(result).toMatchObject({ checked: 5, stoppedBy: "signal", failure: undefined });
});

test("the reads for a state grow neither with the disk nor with the log", async () => {
  const size = 2 ** 40;
  const log = await logOf(async (disk) => {
    await disk.discard(0, size);
    for (let index = 1; index <= 1000; index++) {
      await disk.write(index * 2 ** 28, sectors(2, 1));
      if (index % 10 === 0) await disk.flush();
    }
  }, ramDisk(size));
  const reads = vi.spyOn(Disk.prototype, "read");
  onTestFinished(() => reads.mockRestore());
  const onProgress = ({ checked }) => checked === 2 && reads.mockClear();
  await exploreCrashes(ramDisk(size), log, { check: (disk) => bytesOf(disk, 2 ** 28, 512), states: 200, onProgress });
  expect(reads.mock.calls.length).toBeLessThan(200 * 20);
});
