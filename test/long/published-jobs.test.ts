// fio's examples and kbench's jobs, shrunk, under both tools.
import { readdirSync, readFileSync, writeFileSync } from "node:fs";
import { basename, dirname, join } from "node:path";
import { expect } from "vitest";
import { benchJson, requestsOf, runBoth, workOf } from "../bench/support.ts";
import { samplesOf, showMissingSamples, testWith } from "../support/peers.ts";
import { scratchFolder } from "../support/scratch.ts";
import { guestioServe } from "../support/serve.ts";

const test = testWith({ fio: "fio" });

const samples = samplesOf("fio");
showMissingSamples("fio");
const isJobFile = (name) => name.endsWith(".fio") && !name.endsWith("-include.fio") && name !== "nbd.fio";

/** Smaller, shorter, and with files in the working directory in the place of devices. */
const shrunk = (name) =>
  readFileSync(join(samples, name), "utf8")
    .replace(/^(size|filesize)=.*/gm, "$1=512k")
    .replace(/^directory=.*/gm, "directory=.")
    .replace(/^filename=\/(?!dev\/(null|zero)).*/gm, "filename=device\nsize=512k")
    .replace(/^(runtime|ramp_time)=(?!60$|10$).*/gm, "$1=100ms")
    .replace(/^time_based\n(.*\n)?runtime=.*/gm, "time_based\n$1runtime=100ms")
    .replace(/^numjobs=(?!1$).*/gm, "numjobs=2")
    .replace(/^fill_device=1/m, "$&\nsize=512k")
    .replace(/^latency_window=.*/m, "latency_window=20ms")
    .replace(/^(number_ios|startdelay)=.*/gm, (_, option) =>
      option === "startdelay" ? "startdelay=10ms" : "number_ios=20",
    )
    .replace(/^bs=1M/m, "bs=256k")
    .replace(/^rate=1250/m, "rate=10m")
    .replace(/^rate_iops=.*/m, "rate_iops=2000")
    .replace(/^offset_increment=.*\n([\s\S]*)^io_size=.*/m, "offset_increment=512k\n$1io_size=32k")
    .replace(/^\[file3\]\nstartdelay[\s\S]*/m, "");

/** fio 3.33 refuses these lines of its own examples, or hangs on them. */
const BEYOND_FIO = /^(threads=1|io_submit_mode|steadystate=lat|steadystate_check_interval).*/gm;
/** How much these move depends on time. */
const IS_TIMED = /^(time_based|exitall|latency_target)/m;

test.each(samples ? readdirSync(samples, { recursive: true }).filter(isJobFile) : [])(
  "the published job %s runs, as it does under fio",
  async (path) => {
    const names = readdirSync(join(samples, dirname(path))).filter((name) => name.endsWith("-include.fio"));
    const files = Object.fromEntries(
      [basename(path), ...names].map((name) => [name, shrunk(join(dirname(path), name))]),
    );
    // These name no file, which kbench gives on the command line.
    const args = `${path.startsWith("kbench") ? "--filename=device --size=512k " : ""}${basename(path)}`;
    const text = Object.values(files).join("\n");
    const theirFiles = { ...files, [basename(path)]: files[basename(path)].replace(BEYOND_FIO, "") };
    const { ours, theirs } = await runBoth(args, files, {}, theirFiles);
    const comparable = (run) => workOf(run).map((job) => (IS_TIMED.test(text) ? job.jobname : job));
    expect(comparable(ours)).toEqual(comparable(theirs));
    if (!IS_TIMED.test(text) && !text.includes("bssplit")) expect(requestsOf(ours)).toEqual(requestsOf(theirs));
    expect(workOf(ours)[0].bytes).toBeGreaterThan(0);
  },
);

test.runIf(samples)("fio's example nbd.fio runs", async () => {
  const folder = scratchFolder();
  writeFileSync(join(folder, "nbd.fio"), shrunk("nbd.fio"));
  const { address } = await guestioServe(["ram:256M", "--nbd", join(folder, "socket")]);
  const { jobs } = await benchJson(folder, "nbd.fio", { env: { ...process.env, uri: address } });
  expect(jobs).toMatchObject([{ jobname: "job0", iodepth: 64, error: 0 }]);
  expect(Math.min(jobs[0].read.io_bytes, jobs[0].write.io_bytes)).toBeGreaterThan(0);
});
