import { existsSync, readdirSync, readFileSync, statSync, truncateSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { expect, test } from "vitest";
import { loopDevice, mounted, testAsRoot } from "../support/devices.ts";
import { testWith } from "../support/peers.ts";
import { COMMAND, guestio, outputOf, run } from "../support/run.ts";
import { scratchFolder } from "../support/scratch.ts";
import { guestioServe, printed, startForTest } from "../support/serve.ts";
import { bench, benchJson } from "./support.ts";

const MIB = 2 ** 20;
const DIRECT = "--name=t --filename=t.img --size=1m --iodepth=32 --ioengine=libaio --direct=1";

function folderWithFile(size) {
  const folder = scratchFolder();
  const file = join(folder, "t.img");
  writeFileSync(file, "");
  truncateSync(file, size);
  return { folder, file };
}

test("scattered pages reach the kernel without a copy, from a file laid out with real data", async () => {
  const folder = scratchFolder();
  const { stdout, stderr } = await bench(folder, `${DIRECT} --rw=randread --bs=64k --guest-layout=scattered`);
  expect(stdout).toMatch(
    /^job +io +IOPS +bandwidth +total +p50 +p99 +p99.9 +max +depth +CPU +CPU\/IO +bounced +engine\n/,
  );
  expect(stdout).toMatch(/\nt +read .* 1.00 MiB .* 32 +\S+% +\S+ .s +0 B +(io_uring|threads)\n$/);
  expect(stderr).toContain("note: ioengine=libaio runs on the default engine");
  expect(new Set(readFileSync(join(folder, "t.img")).subarray(-8192)).size).toBe(256);
});

test("unaligned pages bounce and verify, and a byte corrupted on disk is then named", async () => {
  const folder = scratchFolder();
  const { jobs } = await benchJson(folder, `${DIRECT} --rw=randwrite --verify=crc32c --guest-layout=unaligned`);
  expect(jobs[0]).toMatchObject({ read: { io_bytes: MIB }, write: { io_bytes: MIB }, bytes_bounced: 2 * MIB });

  const bytes = readFileSync(join(folder, "t.img"));
  bytes[300_000] ^= 1;
  writeFileSync(join(folder, "t.img"), bytes);
  const { status, stdout, stderr } = await bench(folder, `${DIRECT} --verify=crc32c --numjobs=2 --output-format=json+`);
  expect(status).toBe(1);
  expect(stderr).toMatch(/^note: .*\nguestio: t.img: verify failed .* at offset 299008: .* at offset 300000\n$/);
  const [job] = JSON.parse(stdout).jobs;
  expect(job.error).toBe(84);
  expect(Object.values(job.read.clat_ns.bins).reduce((sum, count) => sum + count)).toBe(job.read.total_ios);
});

test("a file with no engine or a synchronous one runs at depth 1, and other sources at theirs", async () => {
  const jobs = "--name=a --name=b --ioengine=psync --name=c --ioengine=threads --name=d --filename=ram:1M";
  const result = await benchJson(scratchFolder(), `--size=8k --iodepth=8 --stonewall ${jobs}`);
  expect(result.jobs.map(({ iodepth }) => iodepth)).toEqual([1, 1, 8, 8]);
  expect(result.jobs.map(({ engine }) => engine)).toEqual(["sync", "sync", "threads", "ram"]);
  expect(result.stderr).toMatch(/no ioengine .* depth 1.*--ioengine=io_uring/);
});

test("jobs that run at once use the sync engine only where each has a thread", async () => {
  const folder = scratchFolder();
  const line = "--name=a --filename=t.img --size=64k --ioengine=psync --numjobs=2";
  expect((await benchJson(folder, line)).jobs.map(({ engine }) => engine)).toEqual(["sync", "sync"]);
  const shared = await benchJson(folder, `${line} --layer=slice:size=64k`);
  expect(shared.jobs.map(({ engine }) => engine)).toEqual(["io_uring", "io_uring"]);
  expect(shared.stderr).toContain("share a thread");
});

test("ram: keeps its data from one stage to the next", async () => {
  const line =
    "--filename=ram:1M --verify=crc32c --name=w --rw=write --do_verify=0 --name=r --direct=1 --stonewall --output-format=csv";
  expect((await bench(scratchFolder(), line)).stdout).toMatch(
    /^job,group,io,.*\nw,0,write,256,1048576,.*\nr,1,read,256,/,
  );
});

test("a short file grows, and keeps what it held", async () => {
  const { folder, file } = folderWithFile(0);
  writeFileSync(file, "precious");
  await benchJson(folder, "--name=t --filename=t.img --size=64k");
  expect([readFileSync(file, "latin1").slice(0, 8), statSync(file).size]).toEqual(["precious", 65_536]);
});

testWith({ fincore: "util-linux-extra" })("invalidate drops the page cache, unless it is 0", async (context) => {
  const { folder, file } = folderWithFile(0);
  if ((await outputOf("stat", ["-f", "-c%T", folder])).trim() === "tmpfs") context.skip();
  writeFileSync(file, Buffer.alloc(16 * MIB, 1));
  const cachedAfter = async (option, name = "t.img") => {
    await benchJson(folder, `--name=t --filename=${name} --io_size=4k ${option}`);
    return Number(await outputOf("fincore", ["--bytes", "--noheadings", "--output=RES", file]));
  };
  // The kernel may evict some pages of its own accord.
  expect(await cachedAfter("--invalidate=0")).toBeGreaterThan(8 * MIB);
  expect(await cachedAfter("--invalidate=1")).toBeLessThan(8 * MIB);
  await guestio(["image", "create", "top.qcow2", "-b", "t.img"], { cwd: folder });
  readFileSync(file);
  expect(await cachedAfter("--invalidate=1", "top.qcow2")).toBeLessThan(8 * MIB);
});

test("an IO error leaves one JSON document, and later jobs still run", async () => {
  const line = "--filename=ram:1M --name=a --layer=faults:io-error,after=10 --name=b --stonewall --output-format=json";
  const { status, stdout, stderr } = await bench(scratchFolder(), line);
  expect(status).toBe(1);
  expect(stderr).toMatch(/^(note: .*\n)*guestio: .*\n$/);
  expect(JSON.parse(stdout).jobs.map(({ error, read }) => [error, read.total_ios])).toEqual([
    [5, 10],
    [0, 256],
  ]);
});

test.each([1, 2])("Ctrl-C prints what %i jobs have done, and skips the rest", async (copies) => {
  const line = `bench --size=1m --name=a --numjobs=${copies} --time_based --runtime=1h --name=b --stonewall`;
  const args = [COMMAND, ...line.split(" "), "--eta=always", "--eta-newline=1ms", "--output-format=json"];
  const started = startForTest(process.execPath, args, { cwd: scratchFolder() });
  await printed(started, "stderr", /^a \[-+\] 0% +[1-9]\S* IOPS/m);
  const { status, stdout } = await started.stop("SIGINT");
  expect(status).toBe(130);
  const { jobs } = JSON.parse(stdout);
  expect(jobs).toMatchObject(Array(copies).fill({ jobname: "a", interrupted: true }));
  expect(jobs.some(({ read }) => read.total_ios > 0)).toBe(true);
});

testWith({ script: "bsdutils" })("a terminal shows progress, and then the table", async () => {
  const line = `'${process.execPath}' '${COMMAND}' bench --name=live --filename=null:1M --runtime=600ms --time_based`;
  const shown = await outputOf("script", [
    "--quiet",
    "--return",
    "--command",
    `stty cols 120 rows 40; ${line}`,
    "/dev/null",
  ]);
  expect(shown).toMatch(/live \[[#-]+\] \d+%.*\[2K.*job +io +IOPS/s);
});

test.each([
  ["--size=1m", "there is no job to run"],
  ["missing.fio", "missing.fio: cannot read it"],
  ["t.img", "t.img: this is no job file"],
  ["--name=a --size=1m --name=b", "b.0.0 does not exist, so the job needs a size"],
  ["--size=1m --disk new.qcow2", "images are made with guestio image create"],
  ["--size=4k --filename=ram:1M --name=a --name=b --layer=overlay", "a and b share ram:1M"],
  ["--name=a --size=50%", "cannot be a percentage"],
  ["--name=a --size=1m --directory=nowhere", "nor does the directory nowhere"],
  ["--name=a --size=1m --section=b", 'there is no section "b"'],
  ["--name=a --size=1m --rw=write --readonly", "--readonly forbids"],
  ["--name=a --size=1m --readonly", "--readonly forbids"],
  ["--name=a --size=1m --direct=1 --bs=2300", "multiples of 512"],
  ["--name=a --filename=t.img --output=t.img", "--output would overwrite t.img"],
  ["--name=a --size=1m --report=nowhere/r.html", "nowhere/r.html: cannot write it"],
  ["--name=a --size=1m --sweep=iodepth=1,x", "--sweep: iodepth must be a whole number"],
])("%s is a wrong call, which gets one line and makes no file", async (line, message) => {
  const { folder } = folderWithFile(4096);
  const { status, stdout, stderr } = await bench(folder, line);
  expect(stderr).toMatch(/^guestio: .*\n$/);
  expect(stderr).toContain(message);
  expect([status, stdout, readdirSync(folder)]).toEqual([2, "", ["t.img"]]);
});

test("a file that would not fit is refused before it is made", async () => {
  const folder = scratchFolder();
  expect((await bench(folder, "--name=a --size=4p")).stderr).toMatch(/a.0.0 needs 4 PiB more/);
  expect(readdirSync(folder)).toEqual([]);
});

const withTools = testWith({ "mkfs.ext4": "e2fsprogs", sfdisk: "fdisk", "qemu-img": "qemu-utils" });
const shell = (cwd, line) => outputOf("sh", ["-c", `PATH=$PATH:/usr/sbin; ${line}`], { cwd });

withTools.each([
  ["mkfs.ext4 -q t.img", "an ext file system"],
  ["echo , | sfdisk -q t.img", "a partition table"],
  ["echo , | sfdisk -q --label gpt t.img", "a GPT partition table"],
  ["qemu-img create -f qcow2 t.img 4M", "a qcow2 image"],
  ["qemu-img create -f vpc -o subformat=fixed t.img 4M", "a VHD image"],
])("after %s, a write job is refused before any job has run", async (line, contents) => {
  const { folder, file } = folderWithFile(4 * MIB);
  await shell(folder, line);
  const before = readFileSync(file);
  const { status, stderr } = await bench(folder, "--size=64k --name=a --name=b --stonewall --filename=t.img --rw=trim");
  expect([status, stderr]).toEqual([
    1,
    `guestio: t.img holds ${contents}, and the job would overwrite it: --force allows that\n`,
  ]);
  expect(readFileSync(file).equals(before)).toBe(true);
  expect(existsSync(join(folder, "a.0.0"))).toBe(false);
});

withTools(
  "a file system may be read but not made longer, is found behind a server, and yields to --force",
  async () => {
    const { folder, file } = folderWithFile(4 * MIB);
    await shell(folder, "mkfs.ext4 -q t.img");
    const { stderr } = await benchJson(folder, "--name=t --filename=t.img --size=8m --bs=1m");
    expect(stderr).toContain("note: t: t.img ends at 4 MiB, so the job stops there\n");
    expect(statSync(file).size).toBe(4 * MIB);

    const server = await guestioServe([file, "--nbd", join(folder, "socket")]);
    expect((await bench(folder, ["--rw=write", "--disk", server.address])).stderr).toContain(
      "holds an ext file system",
    );
    const forced = "--name=t --filename=t.img --size=64k --rw=write --force";
    expect((await bench(folder, forced)).status).toBe(1);
    await server.stop();
    await benchJson(folder, forced);
  },
);

withTools("naming an image's format writes inside it, from copies that share it", async () => {
  const folder = scratchFolder();
  await shell(folder, "qemu-img create -f qcow2 t.img 1M");
  await benchJson(folder, `${DIRECT} --format=qcow2 --rw=randwrite --verify=crc32c --numjobs=2`);
  expect((await run("qemu-img", ["check", "t.img"], { cwd: folder })).status).toBe(0);
});

testAsRoot("a mounted device is refused", async () => {
  const { folder, file } = folderWithFile(4 * MIB);
  await shell(folder, "mkfs.ext4 -q t.img");
  const device = await loopDevice(file);
  await mounted(device);
  expect((await bench(folder, `--name=t --filename=${device} --rw=write`)).stderr).toContain("is mounted or in use");
});

testAsRoot("copies verify blocks smaller than a device's sectors", async () => {
  const { folder, file } = folderWithFile(MIB / 4);
  const device = await loopDevice(file, "--sector-size=4096");
  const job =
    "--rw=randwrite --bssplit=512/50:4k/50 --verify=crc32c --direct=1 --ioengine=libaio --iodepth=16 --numjobs=2";
  expect((await benchJson(folder, `--name=t --filename=${device} ${job}`)).stderr).toContain("has 4096-byte sectors");
});
