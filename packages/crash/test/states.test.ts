import { readFileSync, writeFileSync } from "node:fs";
import fc from "fast-check";
import { expect, test } from "vitest";
import { scratchFile } from "../../../test/support/scratch.ts";
import { ramDisk } from "../../disk/src/index.ts";
import { faults } from "../../layers/src/index.ts";
import { checkDisk } from "../../testing/src/index.ts";
import { openCrashState, readWriteLog } from "../src/index.ts";
import { Plan } from "../src/search/plan.ts";
import { Fingerprints } from "../src/states/fingerprints.ts";
import { Recording } from "../src/states/recording.ts";
import { formatState, parseState } from "../src/states/state.ts";
import { bytesOf, logOf, sectors } from "./support.ts";

const SIZE = 16 * 512;
const step = fc.record({
  kind: fc.constantFrom("write", "write", "write", "fua", "zeroes", "discard", "flush", "mark"),
  sector: fc.nat(11),
  count: fc.integer({ min: 1, max: 5 }),
  fill: fc.nat(2), // Few values, so that different states often have the same content.
});
const initial = () => Buffer.alloc(SIZE).fill(1, 0, SIZE / 2);

async function perform(disk, steps) {
  for (const { kind, sector, count, fill } of steps) {
    if (kind === "flush") await disk.flush();
    else if (kind === "mark") disk.mark("mark");
    else if (kind === "zeroes") await disk.writeZeroes(sector * 512, count * 512);
    else if (kind === "discard") await disk.discard(sector * 512, count * 512);
    else await disk.write(sector * 512, sectors(count, fill), { fua: kind === "fua" });
  }
}

const changes = ({ kind }) => kind !== "flush" && kind !== "mark";

function modelOf(steps, { point, lost, torn }) {
  const bytes = initial();
  for (const [number, { kind, sector, count, fill }] of steps.slice(0, point).entries()) {
    for (let at = 0; changes({ kind }) && at < count; at++) {
      const gaps = lost.includes(number) ? (torn?.get(number) ?? [[0, count]]) : [];
      if (gaps.some(([start, end]) => at >= start && at < end)) continue;
      bytes.fill(kind === "write" || kind === "fua" ? fill : 0, (sector + at) * 512, (sector + at + 1) * 512);
    }
  }
  return bytes;
}

function modelPending(steps, point) {
  const lastFlush = steps.slice(0, point).findLastIndex(({ kind }) => kind === "flush");
  return [...steps.keys()]
    .slice(lastFlush + 1, point)
    .filter((number) => changes(steps[number]) && (steps[number].kind !== "fua" || number === point - 1));
}

test("states are legal, read as a plain replay does, and have equal keys just if they look alike", async () => {
  const property = fc.asyncProperty(fc.array(step, { maxLength: 24, size: "max" }), async (steps) => {
    const base = ramDisk(SIZE);
    await base.write(0, initial());
    const recording = await Recording.open(base, await logOf((disk) => perform(disk, steps)));
    const { timeline } = recording;
    const fingerprints = await Fingerprints.of(recording);
    for (let point = 0; point <= steps.length; point++) {
      expect(timeline.pendingAt(point)).toEqual(modelPending(steps, point));
    }
    for (const { point, size } of timeline.windows) expect(size).toBe(modelPending(steps, point).length);
    const [keys, looks, pairs] = [new Set(), new Set(), new Set()];
    let left = 40;
    for (const { state } of new Plan(timeline, 1).candidates(() => 1)) {
      if (left-- === 0) break;
      await using disk = await recording.openState(parseState(formatState(state), timeline));
      const expected = modelOf(steps, state);
      expect((await bytesOf(disk)).equals(expected)).toBe(true);
      for (const { offset, length, zero } of await disk.extents()) {
        if (zero) expect(expected.subarray(offset, offset + length).some(Boolean)).toBe(false);
      }
      const look = expected.toString("latin1") + timeline.countMarksBefore(state.point);
      const key = await fingerprints.keyOf(state);
      keys.add(key);
      looks.add(look);
      pairs.add(key + look);
    }
    expect([keys.size, looks.size]).toEqual([pairs.size, pairs.size]);
    await recording.close();
  });
  await fc.assert(property, { numRuns: 20 });
});

test("a state passes the conformance suite", async () => {
  const log = await logOf((disk) => disk.write(4096, sectors(8, 1)));
  await checkDisk(() => openCrashState(ramDisk(2 ** 20), log, "1:0@2-3"), { requests: 100 });
});

test("a write stays at risk for as long as its flush is in flight", async () => {
  const below = faults(ramDisk(SIZE), { rules: [{ fault: "hang", on: ["flush"] }] });
  const log = await logOf(async (disk) => {
    await disk.write(0, sectors(1, 1));
    const flush = disk.flush();
    await disk.write(512, sectors(1, 2));
    disk.mark("too early");
    below.release();
    await flush;
    disk.mark("flushed");
  }, below);
  const recording = await Recording.open(ramDisk(SIZE), log);
  expect([4, 5].map((point) => recording.timeline.pendingAt(point))).toEqual([[0, 2], [2]]);
  await recording.close();
});

const sampleLog = () =>
  logOf(async (disk) => {
    await disk.write(0, sectors(2, 1));
    await disk.flush();
    await disk.write(SIZE, sectors(2, 2));
  });

test("a state reaches as far as its writes do", async () => {
  const log = await sampleLog();
  for (const [state, size] of Object.entries({ 3: SIZE + 1024, "3:2": SIZE, 2: SIZE })) {
    await using disk = await openCrashState(ramDisk(SIZE), log, state);
    expect(disk.size).toBe(size);
  }
});

test.each([
  ["", "not of the form"],
  ["3:", "not of the form"],
  ["4", "beyond the log, which has 3 entries"],
  ["3:0", "entry 0, which is not an unflushed write"],
  ["3:2-99999999999999999999", "not an unflushed write"],
  ["3:2,2", "ascending"],
  ["3:2@1-2", "sector 2 of entry 2, which has 2"],
])("the state %j is refused", async (state, problem) => {
  await expect(openCrashState(ramDisk(SIZE), await sampleLog(), state)).rejects.toThrow(problem);
});

async function readChanged(change) {
  const path = scratchFile();
  writeFileSync(path, change(readFileSync(await sampleLog())));
  return readWriteLog(path);
}

test.each([
  [512, 0],
  [2047, 0],
  [2048, 1],
  [2559, 1],
  [2560, 2],
  [4095, 2],
  [4096, 3],
])("a log that is cut off after %i bytes has %i entries", async (length, count) => {
  const { entries, missing } = await readChanged((bytes) => bytes.subarray(0, length));
  expect([entries.length, missing]).toEqual([count, 3 - count]);
});

test.each([
  [0, 1n, "not a log"],
  [8, 2n, "version 2"],
  [24, 1000n, "sector size is 1000"],
  [512, 2n ** 63n, "entry 0 ends at sector"],
  [512 + 16, 64n, "entry 0 has the unknown flags 0x40"],
  [512 + 16, 8n, "entry 0 is a mark longer"],
])("a log whose field at %i is %s is refused", async (offset, value, problem) => {
  const reading = readChanged((bytes) => {
    bytes.writeBigUInt64LE(value, offset);
    return bytes;
  });
  await expect(reading).rejects.toMatchObject({ code: "CRASH_BAD_LOG", message: expect.stringContaining(problem) });
});

test("the kernel's write with a flush before it and metadata in it is understood", async () => {
  const { entries } = await readChanged((bytes) => bytes.fill(1 | 2 | 16, 2560 + 16, 2560 + 17));
  expect(entries[2]).toEqual({ number: 2, kind: "write", offset: SIZE, length: 1024, flush: true, fua: true });
});
