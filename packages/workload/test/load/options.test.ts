import { readFileSync } from "node:fs";
import { performance } from "node:perf_hooks";
import { deflateRawSync } from "node:zlib";
import { Disk, DiskError, nullDisk, ramDisk } from "@guestio/disk";
import { expect, onTestFinished, test, vi } from "vitest";
import { runJob } from "../../src/index.ts";
import { buildJob } from "../../src/jobs/build-job.ts";
import { Load } from "../../src/load/load.ts";
import { Pacer } from "../../src/load/pacer.ts";
import { Random } from "../../src/load/random.ts";
import { judge } from "../../src/load/steady-state.ts";
import { copiesOf, taskOf } from "../../src/load/task.ts";
import { watchRates } from "../../src/load/watches.ts";
import { recordingDisk } from "../recording-disk.ts";

const MIB = 2 ** 20;
const endless = { time_based: true, runtime: "1h" };
const jobOf = (options) =>
  buildJob({ name: "a", settings: Object.entries(options).map(([name, text]) => ({ name, text: String(text) })) });
const diskWith = (submit, size = MIB) =>
  new Disk({ geometry: { size, sectorSize: 512, readOnly: false }, submit, close() {} });
const sleep = (ms) => new Promise((resolve) => setTimeout(resolve, ms));
const nextTurn = () => new Promise(setImmediate);

/** Reads give zeroes, as a hole does. */
async function writtenBy(options) {
  const blocks = [];
  const disk = diskWith(({ kind, buffers }) => {
    if (kind === "write") blocks.push(Buffer.from(buffers.reader().readBytes(buffers.length)));
    else buffers.fillAt(0, 0);
  });
  await runJob(disk, { rw: "write", ...options });
  return Buffer.concat(blocks);
}

function distinctShare(bytes, length) {
  const blocks = new Set();
  for (let at = 0; at < bytes.length; at += length) blocks.add(bytes.toString("latin1", at, at + length));
  return (blocks.size * length) / bytes.length;
}

test.each([
  {},
  { rw: "randrw", iodepth: 4, numjobs: 2 },
  { bsrange: "512-64k", "guest-layout": "unaligned", iodepth: 3, "guest-memory": "512k" },
  { bs: "16k", "guest-layout": "scattered", fsync: 1000 },
  { refill_buffers: true },
  { zero_buffers: true, scramble_buffers: 1 },
])("no two sectors that are written with %o are alike", async (options) => {
  expect(distinctShare(await writtenBy(options), 512)).toBe(1);
});

test("the data is as alike, and compresses as well, as the options say", async () => {
  expect(distinctShare(await writtenBy({ scramble_buffers: 0 }), 4096)).toBe(1 / 256);
  expect(distinctShare(await writtenBy({ dedupe_percentage: 70, bs: 512, allrandrepeat: 1 }), 512)).toBeCloseTo(0.3, 1);
  const ratioOf = async (options) => deflateRawSync(await writtenBy({ size: "256k", ...options })).length / 262_144;
  expect(await ratioOf({ refill_buffers: true })).toBeGreaterThan(0.99);
  expect(await ratioOf({ buffer_compress_percentage: 75 })).toBeCloseTo(0.25, 1);
  expect((await writtenBy({ zero_buffers: true })).equals(Buffer.alloc(MIB))).toBe(true);
  for (const rw of ["write", "randrw"]) {
    const bytes = await writtenBy({ rw, buffer_pattern: '0xdead"a"', size: "64k", "guest-memory": "16k" });
    expect(bytes.equals(Buffer.alloc(bytes.length, Buffer.alloc(4096, "dead61", "hex")))).toBe(true);
  }
});

test("only allrandrepeat makes the data the same from run to run", async () => {
  const twice = async (options) => (await writtenBy(options)).equals(await writtenBy(options));
  expect([await twice({ size: "8k" }), await twice({ size: "8k", allrandrepeat: 1 })]).toEqual([false, true]);
});

async function traceOf(options, size = 32_768) {
  const { disk, requests } = recordingDisk(size);
  await runJob(disk, options);
  return requests.map(({ kind, offset }) => kind[0] + (offset === undefined ? "" : offset / 4096)).join(" ");
}

test.each([
  [{ rw: "read:4k" }, "r0 r2 r4 r6 r0 r2 r4 r6"],
  [{ rw: "read:-8k" }, "r0 r6 r5 r4 r3 r2 r1 r0"],
  [{ number_ios: 3, loops: 2 }, "r0 r1 r2 r3 r4 r5"],
  [{ rw: "write", size: "8k", loops: 2, fsync_on_close: 1 }, "w0 w1 f w0 w1 f"],
])("%o makes the requests %s", async (options, expected) => {
  expect(await traceOf(options)).toBe(expected);
});

test("rw=randread:4 reads four blocks from each offset, and lfsr repeats none", async () => {
  const blocksOf = async (options) => (await traceOf(options, MIB)).match(/\d+/g).map(Number);
  const blocks = await blocksOf({ rw: "randread:4" });
  const jumps = blocks.flatMap((block, at) => (at > 0 && block !== (blocks[at - 1] + 1) % 256 ? at % 4 : []));
  expect([jumps.length > 55, ...new Set(jumps)]).toEqual([true, 0]);
  expect(new Set(await blocksOf({ rw: "randread", norandommap: 1, random_generator: "lfsr" })).size).toBe(256);
});

test("sync makes each write durable", async () => {
  expect(await traceOf({ rw: "write", size: "8k", sync: 1 })).toBe("w0 f w1 f");
});

/** A disk that ends one request in each turn, and lists those that were in flight as each one started. */
function queueingDisk(size = MIB) {
  const queue = [];
  const seen = [];
  const disk = diskWith(async ({ offset }) => {
    seen.push({ offset, others: queue.map((each) => each.offset) });
    const ended = (queue.at(-1)?.ended ?? nextTurn()).then(nextTurn).then(nextTurn);
    queue.push({ offset, ended });
    await ended;
    queue.shift();
  }, size);
  return { disk, seen };
}

test("iodepth_low lets the queue drain, and thinktime empties it", async () => {
  const depthsOf = async (options) => {
    const { disk, seen } = queueingDisk();
    await runJob(disk, { iodepth: 8, size: "128k", ...options });
    return seen.map(({ others }) => others.length);
  };
  expect(Math.min(...(await depthsOf({ iodepth_low: 2 })).slice(8))).toBeLessThanOrEqual(2);
  expect(Math.max(...(await depthsOf({ thinktime: 10, thinktime_blocks: 3 })))).toBeLessThanOrEqual(2);
  expect((await runJob(nullDisk(40_960), { thinktime: 2000 })).seconds).toBeGreaterThanOrEqual(0.02);
});

test("serialize_overlap keeps requests for one block apart", async () => {
  const overlaps = async (serialize_overlap) => {
    const { disk, seen } = queueingDisk(16_384);
    await runJob(disk, { rw: "randwrite", norandommap: 1, iodepth: 8, io_size: "256k", serialize_overlap });
    return seen.some(({ offset, others }) => others.includes(offset));
  };
  expect([await overlaps(0), await overlaps(1)]).toEqual([true, false]);
});

test("continue_on_error counts the errors of its kind, and stops at others", async () => {
  const failing = (code) =>
    diskWith(({ offset }) => {
      if (offset % 16_384 === 0) throw new DiskError(code, "bad sector");
    });
  expect(await runJob(failing("DISK_IO"), { continue_on_error: "read" })).toMatchObject({
    errors: 64,
    read: { requests: 192 },
  });
  await expect(runJob(failing("DISK_IO"), { continue_on_error: "write" })).rejects.toThrow("bad sector");
  await expect(runJob(failing("DISK_NO_SPACE"), { continue_on_error: "all" })).rejects.toThrow("bad sector");
});

test("fill_device ends well when there is no space, and verifies what it wrote", async () => {
  const inner = ramDisk(MIB);
  const disk = diskWith((request) => {
    if (request.offset >= 40_960) throw new DiskError("DISK_NO_SPACE", "full");
    return inner.submit(request);
  });
  const result = await runJob(disk, { rw: "write", fill_device: 1, verify: "crc32c", iodepth: 4 });
  expect(result).toMatchObject({ write: { requests: 10 }, read: { requests: 10 } });
});

test("a stall at a fixed rate is one slow request, but makes all those behind it late", async () => {
  const disk = diskWith(({ offset }) => (offset === 0 ? sleep(100) : undefined));
  const { latency, intendedLatency } = (await runJob(disk, { rate_iops: 1000, number_ios: 100 })).read;
  expect(intendedLatency.percentile(50)).toBeGreaterThan(40e6);
  expect(latency.percentile(50)).toBeLessThan(intendedLatency.percentile(50) / 10);
});

test("a job's own pauses make no request late", async () => {
  const job = { rate_iops: 1000, number_ios: 10, thinktime: "200ms", thinktime_blocks: 6 };
  const { seconds, read } = await runJob(nullDisk(MIB), job);
  expect(read.intendedLatency.max / 1e9).toBeLessThanOrEqual(seconds - 0.19);
});

test("a request that was booked in the ramp is not due after it", async () => {
  const { read } = await runJob(nullDisk(MIB), { rate_iops: 1, ramp_time: "10ms", number_ios: 1 });
  expect(read.intendedLatency.count).toBe(1);
});

test("the timetable follows rate, and its Poisson gaps have the same mean", () => {
  const gapsOf = (options) => {
    const pacer = new Pacer(jobOf(options), new Random(), 0);
    const times = Array.from({ length: 4001 }, () => pacer.book("read", 4096));
    return times.slice(1).map((time, at) => time - times[at]);
  };
  expect(new Set(gapsOf({ rate: 409_600, rate_iops: 1000 }))).toEqual(new Set([10]));
  const gaps = gapsOf({ rate_iops: 1000, rate_process: "poisson" });
  expect(gaps.reduce((sum, gap) => sum + gap) / 4000).toBeCloseTo(1, 1);
  expect(gaps.filter((gap) => gap > 1).length / 4000).toBeCloseTo(1 / Math.E, 1);
});

test("rate_min fails a job that is slow once it has settled, but not while it reads back", () => {
  let now = 0;
  const ticks = [];
  const clock = vi.spyOn(performance, "now").mockImplementation(() => now);
  const counters = { read: { bytes: 0, requests: 0 }, write: {}, trim: {} };
  const failures = [];
  const phase = { meter: { counters, startedAt: 0, readBackMs: 0 }, every: (_, callback) => ticks.push(callback) };
  watchRates(jobOf({ rate_min: "8k" }), phase, ({ message }) => failures.push([now, message]));
  for (const bytes of [0, 0, 8192, "read back", 4096]) {
    now += 1000;
    if (bytes === "read back") phase.meter.readBackMs += 1000;
    else counters.read.bytes += bytes;
    ticks[0]();
  }
  clock.mockRestore();
  expect(failures).toEqual([[5000, "a: reads ran at 4.00 KiB/s, below the rate_min of 8.00 KiB/s"]]);
});

test("a disk that stalls is still watched when the job's time is up", async () => {
  vi.useFakeTimers({ toFake: ["setInterval", "clearInterval"] });
  onTestFinished(() => vi.useRealTimers());
  let release;
  const disk = diskWith(() => new Promise((resolve) => (release = resolve)));
  const [job, note] = [jobOf({ runtime: "1ms" }), vi.fn()];
  const task = taskOf(copiesOf(job, 0, 0)[0], [{ identity: "", region: { offset: 0, length: MIB } }]);
  const ended = new Load([disk], task, { usage: process.resourceUsage, note }).run(new AbortController().signal);
  await sleep(20);
  vi.advanceTimersByTime(10_000);
  release();
  await ended;
  expect(note.mock.calls).toEqual([[expect.stringContaining("has ended no request for 5 s")]]);
});

test("max_latency fails at the first slow request", async () => {
  const result = runJob(
    diskWith(() => sleep(20)),
    { max_latency: "5ms" },
  );
  await expect(result).rejects.toMatchObject({ code: "WORKLOAD_TIMED_OUT", message: /read at offset 0 took/ });
});

test("latency_target ends at the greatest depth that meets it", async () => {
  let inFlight = 0;
  const disk = diskWith(async () => {
    await sleep(++inFlight > 3 ? 1100 : 1);
    inFlight--;
  });
  const stop = { signal: AbortSignal.timeout(20_000) };
  const target = { iodepth: 16, latency_target: "1s", latency_window: "20ms" };
  const { read, interrupted } = await runJob(disk, target, stop);
  expect([interrupted, read.requests >= 3, read.latency.max < 1e9]).toEqual([false, true, true]);
  await expect(runJob(disk, { ...target, latency_target: 10 })).rejects.toThrow("even at depth 1");
});

test("steadystate ends a job, by the spread or the slope of its samples", async () => {
  const samples = [90, 100, 110].map((iops) => ({ iops, bw: 0, lat: 0 }));
  const verdictOn = (steadystate) => judge(samples, jobOf({ steadystate }).steadyState, 500);
  expect(verdictOn("iops:11%")).toMatchObject({ attained: true, reached: 10, slope: 20 });
  expect(["iops:9", "iops_slope:21", "iops_slope:19%"].map((each) => verdictOn(each).attained)).toEqual([
    false,
    true,
    false,
  ]);
  const result = await runJob(nullDisk(MIB), { ...endless, ss: "iops:99999999", ss_dur: "20ms", ss_interval: "10ms" });
  expect(result.interrupted).toBe(false);
});

test("cpus_allowed holds while the job runs, and no longer", async () => {
  const allowed = () => /Cpus_allowed_list:\s*(.*)/.exec(readFileSync("/proc/thread-self/status", "utf8"))[1];
  const before = allowed();
  const cpu = before.match(/\d+$/)[0];
  const during = new Set();
  await runJob(
    diskWith(() => void during.add(allowed()), 8192),
    { cpus_allowed: cpu },
  );
  expect([...during, allowed()]).toEqual([cpu, before]);
});

test.each([
  [{ verify_backlog: 2, size: "20k" }, "w0 w1 r0 r1 w2 w3 r2 r3 w4 r4"],
  [{ verify_backlog: 2, verify_backlog_batch: 1, size: "16k" }, "w0 w1 r0 w2 w3 r2 r1 r3"],
  [{ verify_only: true, rw: "write:8k" }, "r0 r3 r6"],
])("verifying with %o makes the requests %s", async (options, expected) => {
  const inner = ramDisk(32_768);
  await runJob(inner, { rw: "write", verify: "crc32c" });
  const trace = [];
  const disk = diskWith(
    (request) => inner.submit(request).then(() => void trace.push(request.kind[0] + request.offset / 4096)),
    32_768,
  );
  await runJob(disk, { rw: "write", verify: "crc32c", ...options });
  expect(trace.join(" ")).toBe(expected);
});

test.each([
  { verify: "crc32c", verify_interval: 512 },
  { verify: "crc32c", verify_pattern: "0x0102%o" },
  { verify: "meta", verify_pattern: "0xaa555aa5", verify_interval: "1k" },
  { verify: "pattern", verify_pattern: '"abc"' },
])("wrong bytes are found with %o, the first or all of them", async (method) => {
  const disk = ramDisk(32_768);
  const job = { rw: "randwrite", ...method };
  await runJob(disk, job);
  for (const offset of [5120, 20_480]) {
    const sector = new Uint8Array(512);
    await disk.read(offset, sector);
    sector[100] ^= 1;
    await disk.write(offset, sector);
  }
  await expect(runJob(disk, { ...job, verify_only: true })).rejects.toThrow(/byte is at offset 5220$/);
  await expect(runJob(disk, { ...job, rw: "read", verify_fatal: 0 })).rejects.toThrow("the first of 2 bad blocks");
  expect((await runJob(disk, { ...job, rw: "read", continue_on_error: "verify" })).errors).toBe(2);
});
