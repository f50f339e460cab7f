import { expect, test } from "vitest";
import { delayed, mergeTimelines, TimelineRecorder, timelinePointsOf } from "../../src/logs/timeline.ts";

/** A read each millisecond, which takes `latency`, but none in the second from 2048 ms. */
function recorded(lengthMs, latency) {
  const recorder = new TimelineRecorder();
  for (let atMs = 0; atMs < lengthMs; atMs++)
    if (atMs < 2048 || atMs >= 3072) recorder.add("read", atMs + 0.5, latency);
  return recorder.finish(lengthMs);
}

test("a long run keeps its rates and its stall in a bounded number of windows", () => {
  const points = timelinePointsOf(recorded(10_000, 7), "read", 10);
  expect(points).toHaveLength(78);
  for (const { seconds, iops, meanLatency } of points) {
    expect([Math.round(iops), meanLatency]).toEqual(seconds > 2.048 && seconds < 3.072 ? [0, Number.NaN] : [1000, 7]);
  }
});

test("jobs of different lengths add up", () => {
  const sum = mergeTimelines([recorded(256, 10), undefined, recorded(1000, 30)]);
  const points = timelinePointsOf(sum, "read", 1).map(({ iops, meanLatency }) => [Math.round(iops), meanLatency]);
  expect(points).toEqual([...Array(32).fill([2000, 20]), ...Array(93).fill([1000, 30])]);
});

test("a job that started later has its requests later", () => {
  const rates = timelinePointsOf(delayed(recorded(256, 10), 512), "read", 0.768).map(({ iops }) => Math.round(iops));
  expect(rates).toEqual([...Array(64).fill(0), ...Array(32).fill(1000)]);
});
