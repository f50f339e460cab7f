import { readFileSync } from "node:fs";
import { expect, test } from "vitest";
import { testWith } from "../../../../test/support/peers.ts";
import { outputOf } from "../../../../test/support/run.ts";
import { buildJob } from "../../src/jobs/build-job.ts";
import { parseCommandLine } from "../../src/jobs/command-line.ts";
import { ALIASES, OPTIONS } from "../../src/jobs/option-table.ts";

const parse = (line) => parseCommandLine(line.split(" "));
const jobsOf = (line) => parse(line).jobs.map(buildJob);

test("options take one dash or two, = or a space, and unique prefixes", () => {
  expect(jobsOf("-direct=1 --runtime 30 --numjob=2 --group_rep -name x")).toMatchObject([
    { name: "x", direct: true, runtimeMs: 30_000, copies: 2, groupReporting: true },
  ]);
});

test("a flag never takes the next word", () => {
  expect(parse("--time_based a.fio --readonly b.fio - -- --c").jobFiles).toEqual(["a.fio", "b.fio", "-", "--c"]);
});

test("each --name starts a job, and --name=global goes back to the defaults", () => {
  const jobs = jobsOf("--bs=8k --name=a --iodepth=2 --name=global --rw=write --name=b");
  expect(jobs.map(({ options }) => options)).toEqual([
    { bs: "8k", iodepth: "2" },
    { bs: "8k", rw: "write" },
  ]);
});

test("format, layer, ioengine and direct belong to the --disk before them", () => {
  const { disks, defaults } = parse("--direct=1 --disk a --ioengine=threads --bs=8k --disk b --layer x --layer y");
  expect(disks.map(({ settings }) => settings.map(({ text }) => text))).toEqual([["threads"], ["x", "y"]]);
  expect(defaults.map(({ name }) => name)).toEqual(["direct", "bs"]);
});

test.each([
  ["--iodep=4", "could be iodepth, iodepth_low"],
  ["--mem=shm", '"mem" is not supported'],
  ["--direct --name=a", "--direct needs a value"],
  ["--name", "--name needs a value"],
  ["--sweep bs", "like bs=4k,64k,1m"],
  ["--sweep bs=4k --sweep blocksize=8k", "names bs twice"],
  ["--baseline a --baseline b", "only once"],
  ["--disk a --label b --label c", "only once"],
  ["--client=host", `fio's option "client" is not supported`],
  ["--terse-version=5", "must be 3"],
  ["--output-format=xml", "one of normal, json"],
])("%s is refused", (line, message) => {
  expect(() => parse(line)).toThrow(message);
});

testWith({ fio: "fio" })("no option of fio's is taken for another of ours", async () => {
  const names = (await outputOf("fio", ["--cmdhelp=all"])).match(/(?<=^\s*)[\w-]+(?=\s*:)/gm);
  const lacking = names.filter((name) => !OPTIONS.has(name) && !ALIASES.has(name));
  expect(lacking.length).toBeGreaterThan(50);
  for (const name of lacking) expect(() => parse(`--${name}=1`)).toThrow(`"${name}" is not supported`);
});

test.each(["../../../../docs/bench-options.md", "../../../cli/src/bench/help.ts"])("%s names every option", (path) => {
  const words = readFileSync(new URL(path, import.meta.url), "utf8").match(/\w[\w-]*/g);
  expect([...OPTIONS.keys()].filter((name) => !words.includes(name))).toEqual([]);
});
