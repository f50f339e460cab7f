import { existsSync, mkdirSync, readdirSync, readFileSync, statSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { expect, test } from "vitest";
import { loopDevice, mounted, testAsRoot } from "../support/devices.ts";
import { testWith } from "../support/peers.ts";
import { COMMAND, outputOf } from "../support/run.ts";
import { scratchFolder } from "../support/scratch.ts";
import { bench, benchJson } from "./support.ts";

const MIB = 2 ** 20;
const ENDLESS = "--time_based --runtime=1h";

testWith({ strace: "strace" })("files are opened, advised, flushed and closed as the options say", async () => {
  const folder = scratchFolder();
  const jobs = [
    "--name=s --size=8k --rw=write --sync=dsync",
    "--name=r --size=8k --rw=randread",
    "--name=o --filename=ram:1M --rw=write --size=8k --direct=1 --layer=overlay:file=changes",
    "--name=p --size=32k --nrfiles=4 --openfiles=2 --rw=write --fsync_on_close=1 --invalidate=0 --create_fsync=0",
  ];
  const line = `--stonewall --ioengine=threads ${jobs.join(" ")}`.split(" ");
  const calls = "-etrace=openat,close,fadvise64,fdatasync,pwrite64,pwritev";
  const env = { ...process.env, UV_USE_IO_URING: "0" };
  await outputOf("strace", ["-fy", "--seccomp-bpf", calls, "-otrace", process.execPath, COMMAND, "bench", ...line], {
    cwd: folder,
    env,
  });
  const trace = readFileSync(join(folder, "trace"), "utf8");
  expect(trace).toMatch(/"s.0.0", O_RDWR\|O_DSYNC/);
  expect(trace).toMatch(/r.0.0>, 0, 0, POSIX_FADV_RANDOM/);
  expect(trace).toMatch(/"changes", O_RDWR\|O_DIRECT/);
  const filesOf = (call) =>
    [...trace.matchAll(new RegExp(`${call}\\w*\\(\\d+<\\S*/p.0.(\\d)>`, "g"))].map(([, file]) => file);
  expect([filesOf("pwrite").join(""), filesOf("fdatasync").join("")]).toEqual(["01012323", "0123"]);
});

test("several files verify, with few of them open and in any order", async () => {
  const line = "--size=512k --nrfiles=8 --openfiles=3 --rw=randwrite --verify=crc32c --ioengine=io_uring --iodepth=8";
  const jobs = ["random:2", "sequential", "zipf:1.2"].map((type) => `--name=a --file_service_type=${type}`);
  const result = await benchJson(scratchFolder(), `${line} --stonewall ${jobs.join(" ")}`);
  expect(result.jobs.map(({ write }) => write.total_ios)).toEqual([128, 128, 128]);
  expect(result.jobs.map(({ read }) => Math.sign(read.total_ios - 128))).toEqual([0, 0, -1]);
});

testAsRoot("fill_device fills a file system, and a later job verifies all of it", async () => {
  const image = join(scratchFolder(), "fs.img");
  await outputOf("/usr/sbin/mkfs.ext4", ["-q", image, "4M"]);
  const folder = await mounted(await loopDevice(image));
  const line =
    "--filename=f --bs=64k --verify=crc32c --name=w --rw=write --fill_device=1 --do_verify=0 --name=r --stonewall";
  const [{ write }, { read }] = (await benchJson(folder, line)).jobs;
  expect([write.io_bytes > MIB, read.io_bytes]).toEqual([true, write.io_bytes]);
});

test("unlink spares a --disk, and needs --force for an image", async () => {
  const folder = scratchFolder();
  writeFileSync(join(folder, "t.img"), Buffer.alloc(8192, "QFI\xfb", "latin1"));
  expect((await bench(folder, "--name=a --filename=t.img --format=raw --unlink=1")).stderr).toContain(
    "holds a qcow2 image",
  );
  await benchJson(folder, "--unlink=1 --format=raw --disk t.img");
  await benchJson(folder, "--name=a --size=8k --unlink=1 --rounds=2");
  expect(readdirSync(folder)).toEqual(["t.img"]);
});

test("includes are found beside their file, and a cycle of them is refused", async () => {
  const folder = scratchFolder();
  mkdirSync(join(folder, "jobs"));
  const files = {
    "a.fio": "[a]\ninclude size.fio",
    "size.fio": "size=(3*4k)",
    "b.fio": "[b]\ninclude c.fio",
    "c.fio": "include c.fio",
  };
  for (const [name, text] of Object.entries(files)) writeFileSync(join(folder, "jobs", name), text);
  expect(await bench(folder, "jobs/a.fio --parse-only")).toMatchObject({ status: 0, stdout: "" });
  expect(readdirSync(folder)).toEqual(["jobs"]);
  expect((await benchJson(folder, "jobs/a.fio")).jobs[0].read.total_ios).toBe(3);
  expect((await bench(folder, "jobs/b.fio")).stderr).toBe("guestio: jobs/c.fio:1: includes nest more than 16 deep\n");
});

test("wait_for, startdelay and exitall decide which jobs run when", async () => {
  const jobs = [
    "--name=w --rw=write --verify=crc32c --do_verify=0 --startdelay=30ms",
    "--name=r --new_group --wait_for=w --verify=crc32c --exitall",
    `--name=until_r ${ENDLESS} --rate_iops=100`,
    "--name=last --stonewall --exit_what=all",
    "--name=other_group --new_group --startdelay=1h",
    "--name=never --stonewall",
  ];
  const result = await benchJson(scratchFolder(), `--filename=ram:64K ${jobs.join(" ")}`);
  expect(result.jobs.map(({ jobname, groupid }) => jobname + groupid)).toEqual([
    "w0",
    "r1",
    "until_r1",
    "last2",
    "other_group3",
  ]);
  expect([1, 3, 4].map((index) => result.jobs[index].read.total_ios)).toEqual([16, 16, 0]);
  expect(result.jobs.some(({ interrupted }) => interrupted)).toBe(false);
});

test("jobs that run at once each have their own CPU time", async () => {
  const jobs = "--name=idle --rate_iops=2 --io_size=1g --name=busy --io_size=200m";
  const line = `--filename=t --size=1m --invalidate=0 --exitall ${jobs}`;
  const [idle, busy] = (await benchJson(scratchFolder(), line)).jobs;
  expect(busy.read.total_ios).toBe(51_200);
  const cpuOf = (job) => (job.usr_cpu + job.sys_cpu) * job.job_runtime;
  expect(cpuOf(busy)).toBeGreaterThan(2 * cpuOf(idle));
  expect(idle.read.intended_lat_ns?.N ?? 0).toBe(idle.read.total_ios);
});

test("flow shares out the requests by weight", async () => {
  const line = `--filename=null:1G --exitall --name=a --flow=1 --name=b --flow=8 --number_ios=800`;
  const [a] = (await benchJson(scratchFolder(), line)).jobs;
  expect(Math.abs(a.read.total_ios - 100)).toBeLessThanOrEqual(3);
});

test("a disk that hangs is named, and the figures so far are reported", async () => {
  const line = "--name=a --filename=null:1M --layer=faults:hang,after=10 --output-format=json --eta=always";
  const { status, stdout, stderr } = await bench(scratchFolder(), line);
  expect([status, stderr]).toEqual([1, expect.stringMatching(/guestio: null:1M hangs: .*\n$/)]);
  expect(JSON.parse(stdout).jobs[0]).toMatchObject({ error: 110, read: { total_ios: 10 } });
});

test("reading holes gets a note, and reading data none", async () => {
  const line = "--filename=ram:4M --stonewall --name=w --rw=write --size=1m --name=data --size=1m --name=holes";
  const { stderr } = await benchJson(scratchFolder(), line);
  expect(stderr).toMatch(/^note: holes: 75% of its part of ram:4M is holes or unallocated clusters.*\n$/);
});

test("a thin disk that fills up gets a note, and --fresh frees only what the rounds allocated", async () => {
  const folder = scratchFolder();
  const line =
    "--rw=randrw --bs=64k --offset=1m --rounds=3 --disk t.img --disk ram:4M --disk t2.img --layer=overlay:file=o";
  const makeDisks = async () => {
    for (const name of ["t.img", "t2.img"]) writeFileSync(join(folder, name), Buffer.alloc(MIB, 7));
    await outputOf("truncate", ["-s4M", "t.img", "t2.img"], { cwd: folder });
  };
  await makeDisks();
  expect((await benchJson(folder, line)).stderr.match(/\S+(?= is thin)/g).sort()).toEqual([
    "ram:4M",
    "t.img",
    "t2.img",
  ]);
  expect((await bench(folder, `${line} --fresh`)).stderr).toContain("has an overlay with changes, which would be lost");

  await makeDisks();
  const { stderr } = await benchJson(folder, `${line}2 --fresh`);
  expect(new Set(stderr.match(/\d+%(?= of its part)/g))).toEqual(new Set(["100%"]));
  expect(readFileSync(join(folder, "t.img")).subarray(0, MIB).equals(Buffer.alloc(MIB, 7))).toBe(true);
});

test("--status-interval prints whole documents, with samples, depths and the chosen percentiles", async () => {
  const job = "--name=a --filename=null:1M --layer=delay:1ms --iodepth=4 --time_based --runtime=700ms";
  const line = `${job} --percentile_list=50:99.5 --lat_percentiles=1 --disable_clat=1 --status-interval=200ms`;
  const { stdout } = await bench(scratchFolder(), `${line} --output-format=json`);
  const jobs = stdout.split(/(?<=^}\n)/m).map((text) => JSON.parse(text).jobs[0]);
  const { read, iodepth_level } = jobs.at(-1);
  expect(jobs.length).toBeGreaterThan(1);
  expect(jobs[0].read.total_ios).toBeLessThanOrEqual(read.total_ios);
  expect([Object.keys(read.lat_ns.percentile), read.clat_ns.N]).toEqual([["50.000000", "99.500000"], 0]);
  expect(read.bw_mean / read.iops_mean).toBeCloseTo(4);
  expect(iodepth_level[4]).toBeCloseTo(100 - 300 / read.total_ios);
});

test("verify_dump saves both blocks, also from a thread", async () => {
  const folder = scratchFolder();
  await benchJson(folder, "--name=a --filename=t --size=16k --rw=write --verify=crc32c");
  const bytes = readFileSync(join(folder, "t"));
  writeFileSync(join(folder, "t"), Buffer.from(bytes).fill(0, 5000, 5010));
  const { status, stderr } = await bench(folder, "--filename=t --name=a --verify=crc32c --verify_dump=1 --name=b");
  expect([status, stderr.includes("the expected block is in t.4096.expected")]).toEqual([1, true]);
  expect(readFileSync(join(folder, "t.4096.expected")).equals(bytes.subarray(4096, 8192))).toBe(true);
  expect([statSync(join(folder, "t.4096.received")).size, existsSync(join(folder, "t.0.received"))]).toEqual([
    4096,
    false,
  ]);
});
