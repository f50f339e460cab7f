import { mkdirSync, readdirSync, readFileSync } from "node:fs";
import { join } from "node:path";
import { expect, test } from "vitest";
import { testWith } from "../support/peers.ts";
import { scratchFolder } from "../support/scratch.ts";
import { bench, benchJson, fio } from "./support.ts";

const logsIn = (folder) => readdirSync(folder).filter((name) => name.endsWith(".log"));
const rowsOf = (...path) =>
  readFileSync(join(...path), "utf8")
    .split("\n")
    .slice(0, -1)
    .map((line) => line.split(", ").map(Number));
const sum = (numbers) => numbers.reduce((total, number) => total + number, 0);

testWith({ fio: "fio" })("the logs have the names, the lines and the fields of fio's", async () => {
  const [ours, theirs] = ["ours", "theirs"].map((name) => join(scratchFolder(), name));
  const logs = "--write_bw_log=x --write_iops_log=x --write_lat_log=x";
  const line = `--size=32k ${logs} --name=r --rw=read --numjobs=2 --name=w --rw=write --bs=8k --stonewall
    --name=s --write_bw_log=shared --per_job_logs=0 --numjobs=2`.split(/\s+/);
  for (const folder of [ours, theirs]) mkdirSync(folder);
  const [{ jobs }] = await Promise.all([benchJson(ours, line), fio(theirs, line)]);
  expect(logsIn(ours)).toEqual(logsIn(theirs));
  for (const name of logsIn(theirs)) {
    const shapeOf = (folder) => rowsOf(folder, name).map((row) => row.slice(name.includes("iops") ? 1 : 2));
    expect(shapeOf(ours), name).toEqual(shapeOf(theirs));
  }
  const latencies = rowsOf(ours, "x_clat.3.log").map(([, latency]) => latency);
  expect(Math.max(...latencies)).toBe(jobs[2].write.clat_ns.max);
  for (const [index, [, bandwidth]] of rowsOf(ours, "x_bw.3.log").entries()) {
    expect(Math.abs(bandwidth - 8e9 / latencies[index])).toBeLessThan(1 + bandwidth / 1000);
  }
});

test("windows add up to the job, show a stall as zeroes, and leave out the ramp", async () => {
  const folder = scratchFolder();
  const logs = "--write_iops_log=x --write_bw_log=x --write_lat_log=x --log_avg_msec=10 --log_max_value=1";
  const stall = "--layer=faults:hang,offset=32k,length=4k,duration=100ms";
  const { jobs } = await benchJson(folder, `--name=t --filename=ram:64K --loops=2 ${stall} ${logs}`);
  const [rates, bandwidths, latencies] = ["iops", "bw", "lat"].map((type) => rowsOf(folder, `x_${type}.1.log`));
  const whole = rates.slice(0, -1);
  expect(whole.map(([time]) => time)).toEqual(whole.map((_, index) => whole[0][0] + 10 * index));
  expect(rates.filter(([, iops]) => iops === 0).length).toBeGreaterThanOrEqual(16);
  // The last eight requests may be in a window too short for a rate.
  expect(sum(whole.map(([, iops]) => iops / 100))).toBeGreaterThanOrEqual(24);
  expect(sum(whole.map(([, iops]) => iops / 100))).toBeLessThanOrEqual(32);
  expect(bandwidths.slice(0, -1)).toEqual(whole.map(([time, iops]) => [time, 4 * iops, 0, 0, 0]));
  expect(Math.max(...latencies.map(([, latency]) => latency))).toBe(jobs[0].read.clat_ns.max);

  const before = Date.now();
  await benchJson(folder, "--name=t --filename=ram:64K --ramp_time=20ms --write_iops_log= --log_unix_epoch=1");
  expect(rowsOf(folder, "t_iops.1.log").map(([time]) => time >= before)).toEqual(Array(16).fill(true));
});

test("a comparison has a log for each disk and point, and a log that cannot be written stops a run early", async () => {
  const folder = scratchFolder();
  await benchJson(folder, "--disk ram:64K --disk null:64K --sweep bs=4k,8k --rounds=1 --write_iops_log=x");
  expect(logsIn(folder).map((name) => [name, rowsOf(folder, name).length])).toEqual([
    ["x-disk1-point1_iops.1.log", 16],
    ["x-disk1-point2_iops.1.log", 8],
    ["x-disk2-point1_iops.1.log", 16],
    ["x-disk2-point2_iops.1.log", 8],
  ]);
  const refused = await bench(folder, "--name=t --size=64k --write_bw_log=missing/x");
  expect(refused).toMatchObject({ status: 2, stdout: "", stderr: expect.stringContaining("missing/x_bw.1.log") });
});

test("a job can be recorded on a file that exists, whose contents are checked first", async () => {
  const folder = scratchFolder();
  await benchJson(folder, "--name=t --filename=t.img --size=64k --rw=write");
  await benchJson(folder, "--name=t --filename=t.img --rw=write --layer=trace:file=a.iolog --layer=record:a.record");
  expect(readFileSync(join(folder, "a.iolog"), "utf8").match(/ write /g)).toHaveLength(16);
});

test("gtod_reduce leaves the samples and the logs, and time_based outlasts number_ios, as in fio", async () => {
  const folder = scratchFolder();
  const job = "--filename=null:1M --gtod_reduce=1 --rate_iops=100 --number_ios=1 --time_based --runtime=600ms";
  const { jobs } = await benchJson(folder, `${job} --name=plain --name=logged --write_iops_log=x`);
  expect(jobs[0].read).toMatchObject({ iops_samples: 1, bw_samples: 1, clat_ns: { N: 0 } });
  expect(jobs[1].read.total_ios).toBeGreaterThan(1);
  expect(rowsOf(folder, "x_iops.2.log")).toHaveLength(jobs[1].read.total_ios);
});

test("the layers on a file last from one job to the next", async () => {
  const folder = scratchFolder();
  const layers = "--layer=overlay --layer=trace:file=a.iolog --layer=record:a.record";
  const line = `--filename=t.img --size=8k --verify=crc32c ${layers} --name=w --rw=write --name=r --stonewall`;
  await benchJson(folder, line);
  const actions = readFileSync(join(folder, "a.iolog"), "utf8").match(/write|read/g);
  expect(actions.join(" ")).toBe("write write read read read read");
});
