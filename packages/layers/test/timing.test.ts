import { expect, test } from "vitest";
import { ManualClock } from "../../clock/src/index.ts";
import { ramDisk, seededRandom } from "../../disk/src/index.ts";
import { delay, throttle } from "../src/index.ts";
import { drawLatency } from "../src/latency.ts";
import { filled, watched } from "./disks.ts";

const reads = (count, length = 512) => Array.from({ length: count }, () => (disk) => disk.read(0, filled(length, 0)));
const write = (disk) => disk.write(0, filled(512, 1));

/** Sends each batch at once, a minute apart, and gives the times within that minute at which requests get through. */
async function arrivals(layer, options, ...batches) {
  const clock = new ManualClock();
  const below = watched(ramDisk(2 ** 20), () => Math.round((clock.now() % 60_000) * 1000) / 1000);
  const disk = layer(below, { ...options, clock });
  for (const batch of batches) await Promise.all([...batch.map((send) => send(disk)), clock.advance(60_000)]);
  return below.seen.map(({ note }) => note);
}

test("each operation has its own delay, and requests wait side by side", async () => {
  const batch = [...reads(2), write, (disk) => disk.flush(), (disk) => disk.discard(0, 512)];
  expect(await arrivals(delay, { all: 9, read: 2.5, write: 0 }, batch)).toEqual([0, 2.5, 2.5, 9, 9]);
});

test("a seed decides the delays", async () => {
  const withSeed = (seed) => arrivals(delay, { read: { distribution: "exponential", mean: 5 }, seed }, reads(5));
  expect(await withSeed(1)).toEqual(await withSeed(1));
  expect(await withSeed(1)).not.toEqual(await withSeed(2));
});

test.each([
  [{ distribution: "uniform", min: 10, max: 20 }, 15, 19.9],
  [{ distribution: "exponential", mean: 10 }, 10 * Math.LN2, 10 * Math.log(100)],
  [{ distribution: "normal", mean: 10, deviation: 2 }, 10, 14.65],
  [{ distribution: "lognormal", median: 2, p99: 50 }, 2, 50],
])("%o has the median %d and the 99th percentile %d", (latency, median, p99) => {
  const random = seededRandom(1);
  const draws = Float64Array.from({ length: 200_000 }, () => drawLatency(latency, random)).sort();
  expect(draws[100_000] / median).toBeCloseTo(1, 1);
  expect(draws[198_000] / p99).toBeCloseTo(1, 1);
});

test("a throttle lets a burst through, keeps to its rate, and saves up no more than a burst", async () => {
  const times = await arrivals(throttle, { iops: 100, burstRequests: 3 }, reads(5), reads(4));
  expect(times).toEqual([0, 0, 0, 10, 20, 0, 0, 0, 10]);
});

test("a request larger than the burst goes, and those behind it pay for it", async () => {
  const times = await arrivals(throttle, { bytesPerSecond: 1024, burstBytes: 512 }, [...reads(1, 4096), ...reads(2)]);
  expect(times).toEqual([0, 4000, 4500]);
});

test("requests that waited for bytes still keep to the limit on requests", async () => {
  const options = { iops: 10, bytesPerSecond: 2 ** 20, burstRequests: 1, burstBytes: 0 };
  expect(await arrivals(throttle, options, [...reads(1, 2 ** 20), ...reads(3)])).toEqual([0, 1000, 1100, 1200]);
});

test("a throttle holds only the operations that it is on", async () => {
  expect(await arrivals(throttle, { iops: 1, on: ["write"] }, [write, write, ...reads(2)])).toEqual([0, 0, 0, 1000]);
});

test.each([
  [delay, {}, /needs a time/],
  [delay, { read: -1 }, /delay of read: the time must be a number from 0 on, not -1/],
  [delay, { read: "5ms" }, /not "5ms"/],
  [delay, { all: { distribution: "uniform", min: 2 } }, /needs min and max/],
  [delay, { all: { distribution: "uniform", min: 2, max: 1 } }, /max \(1\) is below min/],
  [delay, { all: 1, keepOpen: "false" }, /keepOpen must be true or false/],
  [throttle, { iops: 0 }, /iops must be a number above 0/],
  [throttle, { iop: 5 }, /did you mean "iops"/],
  [throttle, { iops: 5, burstBytes: 1 }, /burstBytes needs bytesPerSecond/],
])("%o refuses %o", (layer, options, message) => {
  expect(() => layer(ramDisk(512), options)).toThrow(message);
});
