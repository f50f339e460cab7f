import { existsSync, readFileSync, statSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { expect, test } from "vitest";
import { testWith } from "../support/peers.ts";
import { scratchFolder } from "../support/scratch.ts";
import { bench, benchJson, fio, fioJson } from "./support.ts";

/** The requests of an iolog of version 3, without their times. Any flush is "sync". */
const requestsIn = (...path) =>
  readFileSync(join(...path), "utf8")
    .split("\n")
    .map((line) => line.split(" ").slice(2))
    .filter((fields) => fields.length === 3)
    .map((fields) => (fields[0].endsWith("sync") ? "sync" : fields.join(" ")));

function folderWith(log) {
  const folder = scratchFolder();
  writeFileSync(join(folder, "in.log"), log);
  return folder;
}

const MIXED = "--name=t --size=1m --io_size=512k --rw=randrw --bsrange=512-16k --fsync=7";

testWith({ fio: "fio" })("we replay fio's log, request for request, on every disk", async () => {
  const folder = scratchFolder();
  await fio(folder, `${MIXED} --filename=t.img --write_iolog=fio.log`);
  const disks = "--disk t.img --layer trace:file=a.log --disk ram:1M --layer trace:file=b.log";
  await benchJson(folder, `--read_iolog=fio.log --replay_no_stall=1 --iodepth=8 --rounds=1 --force ${disks}`);
  const recorded = requestsIn(folder, "fio.log");
  expect(recorded).toContain("sync");
  expect([requestsIn(folder, "a.log"), requestsIn(folder, "b.log")]).toEqual([recorded, recorded]);
});

testWith({ fio: "fio" })("fio replays our log, and scales and aligns as we do", async () => {
  const folder = scratchFolder();
  await benchJson(folder, `${MIXED} --filename=t.img --force --layer=trace:file=ours.log`);
  const replay = "--name=r --read_iolog=ours.log --replay_redirect=t.img --replay_no_stall=1";
  const replayedByFio = async (options) => {
    const { jobs } = await fioJson(folder, `${replay} --write_lat_log=x --log_offset=1${options}`);
    const rows = readFileSync(join(folder, "x_lat.1.log"), "utf8")
      .trimEnd()
      .split("\n")
      .map((line) => line.split(", "));
    expect(jobs[0].error).toBe(0);
    return rows.map(([, , direction, length, offset]) => `${["read", "write"][direction]} ${offset} ${length}`);
  };
  const transfersIn = (name) => requestsIn(folder, name).filter((request) => request !== "sync");
  expect(await replayedByFio("")).toEqual(transfersIn("ours.log"));

  const changes = " --replay_skip=read,sync --replay_scale=3 --replay_align=4096";
  await benchJson(folder, `${replay} --force --layer=trace:file=again.log${changes}`);
  // fio 3.33 skips nothing in a log of this kind.
  const writes = (await replayedByFio(changes)).filter((request) => request.startsWith("write"));
  expect(requestsIn(folder, "again.log")).toEqual(writes);
});

test("a replay keeps the times of both versions, scales them, or runs flat out", async () => {
  const timesOf = async (log, options) => {
    const folder = folderWith(log);
    const line = `--name=t --read_iolog=in.log --filename=ram:1M --write_iops_log=x ${options}`;
    await benchJson(folder, line.trim());
    return readFileSync(join(folder, "x_iops.1.log"), "utf8").match(/^\d+/gm).map(Number);
  };
  // Each would take more than an hour if its option were ignored.
  const late = "fio version 3 iolog\n0 f add\n0 f open\n0 f read 0 512\n5000000000 f trim 0 512\n";
  const waits = "fio version 2 iolog\nf read 0 512\nf wait 100000 0\nf wait 50000 0\nf write 0 512\n";
  const [scaled, flatOut, waited] = await Promise.all([
    timesOf(late, "--replay_time_scale=5000000"),
    timesOf(late, "--replay_no_stall=1 --loops=2"),
    timesOf(waits, ""),
  ]);
  expect(scaled[1]).toBeGreaterThanOrEqual(100);
  expect(flatOut).toHaveLength(4);
  expect(waited[1]).toBeGreaterThanOrEqual(150);
});

test("a name in a log is a file, which is laid out and guarded like any other", async () => {
  const folder = folderWith("fio version 2 iolog\nmodule:x.js write 8192 100\nmodule:x.js read 3 5\n");
  const refused = await bench(folder, "--name=t --read_iolog=in.log --readonly");
  expect([refused.status, existsSync(join(folder, "module:x.js"))]).toEqual([2, false]);
  const { jobs } = await benchJson(folder, "--name=t --read_iolog=in.log");
  expect(jobs).toMatchObject([{ read: { io_bytes: 5 }, write: { io_bytes: 100 } }]);
  expect(statSync(join(folder, "module:x.js")).size).toBe(8292);
});

test.each([
  ["a read 0 512\nb read 0 512", "--name=t", "several files"],
  ["a read 1048576 512", "--disk ram:1M", "needs 1049088 bytes"],
  ["a read 0 512", "--disk ram:1M --rate_iops=5", "rate_iops does not go with read_iolog"],
  ["a read 0 512", "--name=t --layer=trace:file=./in.log", "the trace layer would overwrite ./in.log"],
  ["a write 0 512\na read 0", "--name=t", "in.log:3: expected a length"],
])("the log %j with %s is refused before any request", async (lines, options, problem) => {
  const folder = folderWith(`fio version 2 iolog\n${lines}`);
  const { status, stderr } = await bench(folder, `--read_iolog=in.log ${options}`);
  expect([status, stderr, existsSync(join(folder, "a"))]).toEqual([2, expect.stringContaining(problem), false]);
});
