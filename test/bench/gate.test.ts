import { readFileSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { expect, test } from "vitest";
import { scratchFolder } from "../support/scratch.ts";
import { bench, benchJson } from "./support.ts";

// One request a round, of at least 10 ms: at most 100 IOPS, on any machine.
const SLOW = "--name=t --rw=write --size=4k --rounds=3 --disk ram:1M --layer delay:10ms --label slow";

/** A folder with a real result of `SLOW`, which `change` may rewrite. */
let measured;
async function folderWithBaseline(change = () => {}) {
  const folder = scratchFolder();
  measured ??= benchJson(folder, SLOW);
  const baseline = structuredClone(await measured);
  change(baseline.comparison[0], baseline);
  writeFileSync(join(folder, "base.json"), JSON.stringify(baseline));
  return folder;
}

test.each([
  { what: "far slower", earlier: { iops_rounds: [1e3, 2e3, 3e3] }, limit: "50%", failure: "fewer IOPS" },
  { what: "slower within the limit", earlier: { iops_rounds: [200, 200, 200] }, limit: "99.9%" },
  { what: "slower within the noise", earlier: { iops_rounds: [1e-3, 1e6, 1e6] }, limit: "0%" },
  {
    what: "faster",
    earlier: { iops_rounds: [1e-3, 1e-3, 1e-3], lat_p99_ns_rounds: [1e12, 1e12, 1e12] },
    limit: "0%,p99:0%",
  },
  { what: "later", earlier: { lat_p99_ns_rounds: [1e6, 1e6, 1e6] }, limit: "p99:500%", failure: "more p99 latency" },
])("a disk that is $what than the baseline", async ({ earlier, limit, failure }) => {
  const folder = await folderWithBaseline((row) => Object.assign(row, earlier));
  const { status, stdout, stderr } = await bench(folder, `${SLOW} --baseline base.json --fail-if ${limit}`);
  expect(stdout).toMatch(/change +since baseline\n.* [+-][\d.]+% /);
  if (failure) expect([status, stderr]).toEqual([1, expect.stringMatching(`t slow: .*% ${failure} than the baseline`)]);
  else expect([status, stderr]).toEqual([0, expect.not.stringContaining("baseline")]);
});

test("without a baseline the first disk is the reference, and Markdown says what failed", async () => {
  const folder = scratchFolder();
  const disks = "--disk null:1M --label a|b --disk ram:1M --layer delay:100ms --label @slow";
  const line = `--size=8k --rw=rw --iodepth=2 --rounds=3 ${disks} --fail-if=iops:10% --markdown=pr.md --output-format=markdown`;
  const { status, stdout } = await bench(folder, line);
  expect([status, readFileSync(join(folder, "pr.md"), "utf8")]).toEqual([1, stdout]);
  expect(stdout).toMatch(/^> \*\*Warning:\*\* Too slow: job @&#8203;slow: .*% fewer IOPS than a\\\|b /m);
  expect(stdout).toMatch(
    /^\| disk \| IOPS .*\n\| :-- \| --: .*\n\| a\\\|b \| .*\n\| @&#8203;slow .* \*\*slower\*\* \|$/m,
  );
  expect(stdout).toContain("\n- @&#8203;slow: ram:1M layer=delay:100ms\n");
  const plain = await bench(folder, "--name=plain --filename=ram:1M --output-format=markdown");
  expect(plain.stdout).toMatch(/^\| plain \| read \| /m);
});

test("another machine, another job and a missing row are warned of", async () => {
  const folder = await folderWithBaseline((row, { machine }) => {
    machine.processor = "Z80";
    row.storage = "ext2 on /dev/fd0";
  });
  const { stderr, comparison } = await benchJson(folder, `${SLOW} --disk null:1M --bs=2k --baseline base.json`);
  expect(stderr.split("\n").filter((line) => /differ|baseline/.test(line))).toEqual(
    [
      "processor was Z80, and is",
      "slow was on ext2 on /dev/fd0",
      "bs was not set, and is 2k",
      "no row for t null:1M",
    ].map((text) => expect.stringContaining(text)),
  );
  expect(comparison[0].baseline_ratio).toBe(comparison[0].iops / (await measured).comparison[0].iops);
});

test.each([
  ["--disk ram:1M --fail-if 5%", "needs a second --disk"],
  ["--disk ram:1M --disk null:1M --rounds=2 --fail-if 5%", "needs 3 rounds"],
  ["--disk ram:1M --disk null:1M --gtod_reduce=1 --fail-if p99:5%", "cannot judge p99"],
  ["--disk ram:1M --fail-if 0.05", "like 10%"],
  ["--disk ram:1M --baseline base.json", "has no row of this run"],
  ["--disk ram:1M --label a --disk null:1M --label a", "two disks"],
  [`${SLOW} --baseline base.json --fail-if mean:5%`, "a baseline that has the mean of 3 rounds"],
  [`${SLOW} --baseline base.json --output base.json`, "would overwrite base.json"],
])("%s is refused before it runs", async (line, problem) => {
  const folder = await folderWithBaseline((row) => delete row.lat_mean_ns_rounds);
  expect(await bench(folder, line)).toMatchObject({ status: 2, stdout: "", stderr: expect.stringContaining(problem) });
});

test("at a fixed rate, the latency that is judged has the wait behind a stall", async () => {
  const line = "--rate_iops=1000 --number_ios=20 --rounds=1 --disk null:1M --layer faults:hang,times=1,duration=100ms";
  const [row] = (await benchJson(scratchFolder(), line)).comparison;
  expect(row.lat_p50_ns_rounds[0]).toBeGreaterThan(75e6);
});
