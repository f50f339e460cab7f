import { expect } from "vitest";
import { testWith } from "../support/peers.ts";
import { scratchFolder } from "../support/scratch.ts";
import { bench, benchJson, fio, fioJson, requestsOf, runBoth, workOf } from "./support.ts";

const test = testWith({ fio: "fio" });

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

test("jobs with several files, or that make theirs in other ways, make fio's requests and leave its files", async () => {
  const jobs = [
    "size=50k nrfiles=3 rw=write",
    "size=48k nrfiles=3 offset=8k rw=randread",
    "size=64k nrfiles=4 openfiles=2 file_service_type=random:2",
    "size=48k filename=one:two rw=write verify=crc32c",
    "filename=64k:8k",
    "filename=64k:8k size=50%",
    "filesize=16k nrfiles=2 size=16k",
    "filesize=16k nrfiles=2 size=64k",
    "filesize=16k offset=8k",
    "filesize=4k-1m filename=64k",
    "size=8k nrfiles=2 filename_format=deep/$jobname-$filenum.$jobnum",
    "size=16k rw=write filename=grows file_append=1 numjobs=2",
    "size=8k filename=as-is.$jobnum",
    "size=16k nrfiles=2 file_service_type=zipf",
    ...["none", "keep", "truncate", "posix"].map((method) => `size=64k io_size=8k rw=write fallocate=${method}`),
    "size=64k io_size=8k rw=write fallocate=none overwrite=1",
    "size=64k io_size=8k rw=write create_on_open=1",
    "size=64k rw=write create_only=1",
    "size=64k rw=write unlink=1",
    "size=64k rw=write fill_device=1 sync=1",
    "size=32k rw=write:8k io_size=64k",
    "size=32k rw=read:-8k",
    "size=64k rw=randread:4",
    "size=32k number_ios=3 loops=2",
    "size=32k number_ios=3 rw=write verify=crc32c",
    "size=20k rw=write verify=crc32c verify_backlog=2 verify_backlog_batch=1",
    "size=64k ioengine=aio iodepth=8 iodepth_low=2 rate=10m thinktime=10",
  ];
  const sections = jobs.map((job, index) => `[job${index}]\n${job.replaceAll(" ", "\n")}\n`);
  const data = { "64k": Buffer.alloc(65_536), "8k": Buffer.alloc(8192), grows: Buffer.alloc(8192) };
  const { ours, theirs } = await runBoth("a.fio", {
    "a.fio": `[global-all]\nstonewall\n${sections.join("")}`,
    ...data,
  });
  expect(workOf(ours)).toEqual(workOf(theirs));
  expect(requestsOf(ours)).toEqual(requestsOf(theirs));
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
  expect(requestsOf(ours)).toEqual(requestsOf(theirs));
});

test("JSON has fio's names and units", async () => {
  const { ours, theirs } = await runBoth("--name=t --size=1m --rw=randrw --fdatasync=32 --description=mixed");
  const pathsOf = (value, path = "") =>
    typeof value === "object" ? Object.keys(value).flatMap((key) => pathsOf(value[key], `${path}/${key}`)) : [path];
  const [job] = ours.jobs;
  const extra = pathsOf(job).filter((path) => !pathsOf(theirs.jobs[0]).includes(path));
  expect(extra).toEqual(["/engine", "/iodepth", "/bytes_bounced", "/interrupted", "/cpu_ns_per_io"]);
  const missing = pathsOf(theirs.jobs[0]).filter((path) => !pathsOf(job).includes(path));
  expect([...new Set(missing.map((path) => path.split("/")[1]))]).toEqual([
    "eta",
    "job options",
    "iodepth_submit",
    "iodepth_complete",
  ]);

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

test.each([
  "--verify=crc32c --verify_interval=512 --verify_pattern=0x010203%o",
  "--verify=meta --verify_interval=1k --verify_pattern=0xaa555aa5",
  '--verify=pattern --verify_pattern="abc"-12',
  "--verify_pattern=258",
])("each tool verifies what the other wrote with %s", async (method) => {
  const folder = scratchFolder();
  const job = (write, read) =>
    `--size=16k ${method} --name=w --filename=${write} --rw=write --name=r --stonewall --filename=${read}`;
  await fio(folder, job("theirs", "theirs"));
  expect((await benchJson(folder, job("ours", "theirs"))).jobs[1].read.io_kbytes).toBe(16);
  expect((await fioJson(folder, job("theirs", "ours"))).jobs[1]).toMatchObject({ error: 0, read: { io_kbytes: 16 } });
});
