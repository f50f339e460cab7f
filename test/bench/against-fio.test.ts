import { readdirSync, readFileSync, statSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { expect } from "vitest";
import { samplesOf, showMissingSamples, testWith } from "../support/peers.ts";
import { scratchFolder } from "../support/scratch.ts";
import { guestioServe } from "../support/serve.ts";
import { bench, benchJson, fio, fioJson } from "./support.ts";

const test = testWith({ fio: "fio" });

/** How a mixed job divides its bytes is left to chance. */
const workOf = ({ jobs }) =>
  jobs.map(({ jobname, groupid, read, write, trim }) => ({
    jobname,
    groupid,
    bytes: read.io_bytes + write.io_bytes + trim.io_bytes,
    directions: [read, write, trim].map(({ io_bytes }) => io_bytes > 0),
  }));

/** Apart from the state that fio saves after verifying. */
const filesIn = (folder) =>
  readdirSync(folder)
    .filter((name) => !name.endsWith(".state"))
    .map((name) => [name, statSync(join(folder, name)).size]);

/** Runs both tools, each in a folder of its own that holds `files`. */
async function runBoth(args, files = {}, options = {}) {
  const [ourFolder, theirFolder] = [scratchFolder(), scratchFolder()];
  for (const folder of [ourFolder, theirFolder]) {
    for (const [name, contents] of Object.entries(files)) writeFileSync(join(folder, name), contents);
  }
  const [ours, theirs] = await Promise.all([benchJson(ourFolder, args, options), fioJson(theirFolder, args, options)]);
  expect(filesIn(ourFolder)).toEqual(filesIn(theirFolder));
  return { ours, theirs };
}

test("jobs without a time limit move as many bytes as under fio, and leave the same files", async () => {
  const jobs = [
    "rw=write bs=2300 fdatasync=100",
    "rw=randread bs=2300",
    "rw=rw",
    "rw=randrw rwmixwrite=25",
    "rw=randread io_size=768k",
    "io_size=10k",
    "io_size=50% loops=3",
    "size=200KiB bs=4KiB",
    "kb_base=1000 size=200k bs=4k",
    "rw=write bs=128k,64k",
    "rw=randread bsrange=4k-64k",
    "rw=randwrite bssplit=512/10:4k/60:64k/",
    "rw=randread ba=512",
    "rw=randread norandommap",
    "rw=randread random_distribution=zipf:1.2",
    "rw=write verify=crc32c loops=2",
    "rw=write verify=crc32c io_size=512k",
    "rw=randwrite verify=crc32c do_verify=0",
    "offset=1000",
    "offset=256k offset_increment=256k numjobs=2 filename=shared",
    "numjobs=2 group_reporting",
    "filename=64k size=25% offset=16k",
    "filename=64k size=100% offset=32k",
    "filename=64k size=0 offset=50%",
    "ioengine=null rw=randtrim",
    "ioengine=null rw=trimwrite",
  ];
  const sections = jobs.map((job, index) => `[job${index}]\nstonewall\n${job.replaceAll(" ", "\n")}\n`);
  const files = { "a.fio": `[global]\nsize=256k\n${sections.join("")}`, "64k": Buffer.alloc(65_536) };
  const { ours, theirs } = await runBoth("a.fio", files);
  expect(workOf(ours)).toEqual(workOf(theirs));
});

test.each([
  "-direct=1 -iodepth 4 --ioengine libaio --size 64k --numjob=2 --group_rep -name=alibaba",
  "--size=64k --name=a --bs=16k --name=global --rw=write --name=b --stonewall",
  "--size=8k a.fio --bs=8k --section=b --section=c",
  "a.fio a.fio",
])("%s means what it means to fio", async (line) => {
  const files = { "a.fio": "[global]\nsize=${SIZE}\n[a]\n[b]\nname=renamed ; comment\n[c]\nrw=write\n" };
  const { ours, theirs } = await runBoth(line, files, { env: { ...process.env, SIZE: "32k" } });
  expect(workOf(ours)).toEqual(workOf(theirs));
  const requestsOf = ({ jobs }) => jobs.map(({ read, write }) => [read.total_ios, write.total_ios]);
  expect(requestsOf(ours)).toEqual(requestsOf(theirs));
});

test("JSON has fio's names and units", async () => {
  const { ours, theirs } = await runBoth("--name=t --size=1m --rw=randrw --fdatasync=32 --description=mixed");
  const pathsOf = (value, path = "") =>
    typeof value === "object" ? Object.keys(value).flatMap((key) => pathsOf(value[key], `${path}/${key}`)) : [path];
  const [job] = ours.jobs;
  const extra = pathsOf(job).filter((path) => !pathsOf(theirs.jobs[0]).includes(path));
  expect(extra).toEqual(["/engine", "/iodepth", "/bytes_bounced", "/interrupted", "/cpu_ns_per_io"]);

  for (const { write, sync } of [job, theirs.jobs[0]]) {
    expect(write.io_kbytes * 1024).toBe(write.io_bytes);
    expect(write.bw).toBe(Math.floor(write.bw_bytes / 1024));
    expect(write.bw_bytes / write.iops).toBeCloseTo(4096, -1);
    expect(Math.abs(write.runtime - (1000 * write.total_ios) / write.iops)).toBeLessThanOrEqual(1);
    expect(write.clat_ns.mean * write.clat_ns.N).toBeLessThanOrEqual((write.runtime + 1) * 1e6);
    expect(write.clat_ns.min).toBeGreaterThan(100);
    expect(sync.lat_ns.percentile["99.000000"]).toBeGreaterThan(100);
  }
});

test("--minimal has fio's fields in fio's places", async () => {
  const line = "--name=t --size=1m --bs=64k --rw=write --verify=crc32c --minimal";
  const ours = (await bench(scratchFolder(), line)).stdout.trim().split(";");
  const theirs = (await fio(scratchFolder(), `${line} --disk_util=0`)).trim().split(";");
  const shapeOf = (fields) =>
    fields.slice(2).map((field) => field.replace(/^\d+/, "0").replace(/\d/g, "0").replace(/=0+/, "="));
  expect(shapeOf(ours)).toEqual(shapeOf(theirs));
  for (const at of [5, 46]) {
    expect(ours[at]).toBe(theirs[at]);
    expect(Math.floor(ours[at + 1] / 64)).toBe(Number(ours[at + 2]));
  }
});

test("each tool verifies what the other wrote", async () => {
  const folder = scratchFolder();
  const job = "--name=t --size=256k --bs=16k --verify=crc32c";
  await fio(folder, `${job} --filename=theirs --rw=randwrite`);
  expect((await benchJson(folder, `${job} --filename=theirs --rw=read`)).jobs[0].read.io_kbytes).toBe(256);
  await benchJson(folder, `${job} --filename=ours --rw=randwrite`);
  expect((await fioJson(folder, `${job} --filename=ours --rw=read`)).jobs[0].read.io_kbytes).toBe(256);
});

const samples = samplesOf("fio");
const examples = samples ? readdirSync(samples).filter((name) => name.endsWith(".fio")) : [];
showMissingSamples("fio");

const shrunk = (name) =>
  readFileSync(join(samples, name), "utf8")
    .replace(/^size=.*/gm, "size=512k")
    .replace(/^directory=.*/gm, "directory=.")
    .replace(/^filename=\/dev\/.*/gm, "filename=device\nsize=512k")
    .replace(/^time_based\n(.*\n)?runtime=.*/gm, "time_based\n$1runtime=200ms");

test.each(examples.filter((name) => name !== "nbd.fio"))("fio's example %s runs", async (name) => {
  const text = shrunk(name);
  const { ours, theirs } = await runBoth(name, { [name]: text });
  const comparable = (run) => workOf(run).map((job) => (text.includes("time_based") ? job.jobname : job));
  expect(comparable(ours)).toEqual(comparable(theirs));
  for (const { bytes } of workOf(ours)) expect(bytes).toBeGreaterThan(0);
});

test.runIf(samples)("fio's example nbd.fio runs", async () => {
  const folder = scratchFolder();
  writeFileSync(join(folder, "nbd.fio"), shrunk("nbd.fio"));
  const { address } = await guestioServe(["ram:256M", "--nbd", join(folder, "socket")]);
  const { jobs } = await benchJson(folder, "nbd.fio", { env: { ...process.env, uri: address } });
  expect(jobs).toMatchObject([{ jobname: "job0", iodepth: 64, error: 0 }]);
  expect(Math.min(jobs[0].read.io_bytes, jobs[0].write.io_bytes)).toBeGreaterThan(0);
});
