import fc from "fast-check";
import { expect, test } from "vitest";
import { parseJobFile } from "../../src/index.ts";
import { buildJob } from "../../src/jobs/build-job.ts";
import { readSections } from "../../src/jobs/job-file.ts";
import { ALIASES, OPTIONS } from "../../src/jobs/option-table.ts";

const jobsIn = (text, options = {}) => readSections(text, options).map(buildJob);
const jobWith = (lines, options = {}) => jobsIn(`[a]\n${lines.replaceAll(" & ", "\n")}`, options)[0];

test.each([
  ["size=4m", { size: 4_194_304 }],
  ["size=4mb", { size: 4_194_304 }],
  ["size=4Mi", { size: 4_194_304 }],
  ["size=4MiB", { size: 4_000_000 }],
  ["size=4MiB & kb_base=1000", { size: 4_194_304 }],
  ["kb_base=1000 & size=4m", { size: 4_000_000 }],
  ["size=0x1000b", { size: 0x1000b }],
  ["size = 1m", { size: 2 ** 20 }],
  ["size=3t ; comment", { size: 3 * 2 ** 40 }],
  ["size=25%# comment", { size: { percent: 25 } }],
  ["runtime=5", { runtimeMs: 5000 }],
  ["timeout=5m", { runtimeMs: 300_000 }],
  ["runtime=250MS & ramp_time=1500us", { runtimeMs: 250, rampMs: 1.5 }],
  ["bs=128k,64k", { blockSize: { read: 131_072, write: 65_536, trim: 65_536 } }],
  ["bs=,8k,", { blockSize: { read: 4096, write: 8192, trim: 4096 } }],
  ["blocksize_range=64k:4k", { blockRange: { read: { min: 4096, max: 65_536 } } }],
  ["bssplit=4k/50:1k/:8k", { blockSplit: { read: [{ percent: 50 }, { percent: 25 }, { percent: 25 }] } }],
  ["rwmixread=60 & rwmixwrite=10", { readPercent: 90 }],
  ["rwmixwrite=10 & rwmixread=60", { readPercent: 60 }],
  ["direct=1 & buffered=1", { direct: false }],
  ["readwrite=readwrite", { operation: "mixed", random: false }],
  ["runtime=1 & time_based", { timeBased: true }],
  ["runtime=1 & time_based=0", { timeBased: false }],
  ["time_based", { timeBased: false, notes: ["a: time_based needs a runtime, so the job runs once"] }],
  ["verify=md5 & verify=0", { verify: undefined, notes: [] }],
  ["size=(2^3 * 1k + 0x1000/2 - 10%4)", { size: 10_238 }],
  ["bsrange=(8k-4k)-16k", { blockRange: { read: { min: 4096, max: 16_384 } } }],
  ["runtime=(1s+500) & thinktime=1500", { runtimeMs: 1000.5, thinkMs: 1.5 }],
  ["cpus_allowed=5,0-2", { cpus: [0, 1, 2, 5] }],
  ["cpumask=34", { cpus: [1, 5] }],
  ["filename=a\\:b:c", { filenames: ["./a:b", "c"] }],
  ["verify_backlog=4", { notes: ["verify_backlog has no effect without verify"] }],
  ["name=b", { name: "b" }],
  ["filename=nbd://localhost:10809/a", { filenames: ["nbd://localhost:10809/a"] }],
])("%s", (lines, expected) => {
  expect(jobWith(lines)).toMatchObject(expected);
});

test.each([
  ["nice=5", /job file:2: fio's option "nice" is not supported$/],
  ["iodepth=1 & iodpeth=4", 'job file:3: the option "iodpeth" is not supported (did you mean "iodepth"?)'],
  ["numjob=2", '"numjob" is not supported'],
  ["constructor=1", '"constructor" is not supported'],
  ["filename=a::b", 'job file:2: filename "a::b" has an empty name'],
  ["iodepth=many", 'job file:2: iodepth must be a whole number, such as 32, 4k or 1g, not "many"'],
  ["filename=ram:lots", 'job file:2: filename "ram:lots"'],
  ["iodepth=0", "iodepth must be from 1 to 65536"],
  ["size=1.5g", "size must be a whole number"],
  ["size=(4k/0)", "size must be a whole number"],
  ["size=(4k", "size must be a whole number"],
  ["offset=$jobnum", "offset must be a whole number"],
  ["buffer_pattern=0xzz", "buffer_pattern must be like"],
  ["verify_only", "verify_only needs verify"],
  ["rw=write & verify=crc32c & verify_interval=1000", "divides the block size"],
  ["size=8k & nrfiles=3", "does not fit in each of 3 files"],
  ["size=101%", "up to 100%"],
  ["size=9999999p", "size must be from"],
  ["size=1k", "a block of 4096 bytes does not fit in size=1k"],
  ["direct", "direct needs a value: 0 or 1"],
  ["direct=true", 'direct must be 0 or 1, not "true"'],
  ["runtime=5 fortnights", "runtime must be a time"],
  ["rw=randred", 'did you mean "randread"'],
  ["bssplit=4k/60:8k/60", "add up to 120"],
  ["random_distribution=zoned:50/10:40/90", "90% of the requests"],
  ["size=$SIZE", "a variable is written ${SIZE}"],
  ["size=${SIZE", "without a closing brace"],
  ["size=${UNSET}", "size needs a value"],
  ["rw=write & verify=crc32c & bs=32", "verify needs blocks of 44 bytes for its header, not 32"],
  ["rw=randwrite & verify=crc32c & ba=512", "blocks that overlap"],
  ["include other.fio", '"include" is not supported'],
  ["[b", 'job file:2: "[b" is not a [section]'],
  ["[global] & nrfile=2", 'job file:3: the option "nrfile"'],
])("%s is refused", (lines, message) => {
  expect(() => jobWith(lines)).toThrow(message);
});

test("defaults reach only the jobs below them, and a name among them renames nothing", () => {
  const text = "\ufeff[a]\r\n[global]\r\nname=x\r\nbs=8k\r\n[b]\r\n[global]\r\nrw=write\r\n[c]\r\nblocksize=1k\r\n";
  expect(parseJobFile(text)).toEqual([{ name: "a" }, { name: "b", bs: "8k" }, { name: "c", rw: "write", bs: "1k" }]);
});

test("a file without a job, or with an option before any section, is refused", () => {
  expect(() => parseJobFile("[global]\nbs=4k", { name: "f.fio" })).toThrow("f.fio: there is no job");
  expect(() => parseJobFile("bs=4k\n[a]", { name: "f.fio" })).toThrow('f.fio:1: "bs=4k" stands before any [section]');
});

test("variables come only from the caller, and expand once", () => {
  const variables = { env: { N: "8", A: "${N}" }, keywords: { ncpus: 3 } };
  const job = jobWith("size=${N}${PATH}${toString}m & numjobs=$ncpus*3/2 & filename=${A}", variables);
  expect(job).toMatchObject({ size: 8 * 2 ** 20, copies: 4, filenames: ["${N}"] });
});

test("the work of parsing is bounded", () => {
  expect(() => parseJobFile("[a]\n".repeat(2000))).toThrow("more than 1024 jobs");
  expect(() => parseJobFile(`[a]\n${"bs=4k\n".repeat(600)}`)).toThrow("more than 512 options");
  expect(() => parseJobFile(" ".repeat(2 ** 20 + 1))).toThrow("at most 1 MiB");
  expect(() => jobWith(`filename=${"${A}".repeat(99)}`, { env: { A: "a".repeat(99) } })).toThrow("longer than 4096");
});

test("any text gives jobs that parse again to the same, or a one-line INVALID_ARGUMENT", () => {
  const word = fc.constantFrom(..."0 1 4k 50 % , : / - zipf zoned randrw crc32c ram $ { } 0x . 1000".split(" "));
  const value = fc.array(word, { minLength: 1, maxLength: 4 }).map((words) => words.join(""));
  const option = fc.tuple(fc.constantFrom(...OPTIONS.keys(), ...ALIASES.keys()), value).map((pair) => pair.join("="));
  const lines = fc.array(fc.oneof({ arbitrary: option, weight: 20 }, fc.constant("[global]"), fc.string()), {
    maxLength: 3,
  });
  let parsed = 0;
  fc.assert(
    fc.property(lines, (body) => {
      let jobs;
      try {
        jobs = parseJobFile(["[a]", ...body].join("\n"));
      } catch (error) {
        return void expect(error).toMatchObject({ code: "INVALID_ARGUMENT", message: expect.stringMatching(/^.+$/) });
      }
      parsed++;
      const again = Object.entries(jobs[0]).map((pair) => pair.join("="));
      expect(parseJobFile(["[a]", ...again].join("\n"))[0]).toEqual(jobs[0]);
    }),
    { numRuns: 2000 },
  );
  expect(parsed).toBeGreaterThan(200);
});
