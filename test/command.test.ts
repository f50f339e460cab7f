// What all commands have in common.
import { writeFileSync } from "node:fs";
import { expect, test } from "vitest";
import { COMMAND, guestio } from "./support/run.ts";
import { scratchFile, scratchFolder } from "./support/scratch.ts";
import { printed, startForTest } from "./support/serve.ts";

/** Node's flags to run `source` before the command. */
const preload = (source) => ["--import", `data:text/javascript,${encodeURIComponent(source)}`];
const SAY_WHEN_TAKEN = `process.on("newListener", (name) => name === "SIGUSR1" && setImmediate(console.log, "taken"))`;

function slowWorkflow() {
  const file = scratchFile("flow.yml");
  writeFileSync(
    file,
    "name: slow\ntasks:\n  main:\n    steps:\n      - name: wait\n        func: shell\n        do: sleep 100\n",
  );
  return file;
}

/** It has no holes, which a conversion would pass without a read. */
function fullImage() {
  const file = `${scratchFolder()}/full.img`;
  writeFileSync(file, Buffer.alloc(2 ** 20, 1));
  return file;
}

test.each([
  ["serve", () => "ram:1M --nbd 0", /so far 0 reads \(0 B\), 0 writes/],
  ["bench", () => "--name=job --filename=null:1M --rate_iops=100 --runtime=100 --time_based", /\] \d+%/],
  ["image", () => `convert ${fullImage()} copy.img --layer delay:read=100s`, /0% {2}0 B of 1 MiB/],
  ["flow", () => `run -f ${slowWorkflow()}`, /running for \d+ s/],
])("SIGUSR1 makes %s print its progress, and opens no debugger", async (command, argsOf, progress) => {
  const args = [...preload(SAY_WHEN_TAKEN), COMMAND, command, ...argsOf().split(" ")];
  const started = startForTest(process.execPath, args, { cwd: scratchFolder() });
  await printed(started, "stdout", /taken/);
  const asking = setInterval(() => started.child.kill("SIGUSR1"), 50);
  await printed(started, "stderr", progress).finally(() => clearInterval(asking));
  expect(started.output.stderr).not.toContain("Debugger");
});

test("a debugger that opened while Node was starting is closed", async () => {
  const early = `import { open, url } from "node:inspector"; open(0); process.on("exit", () => console.log(url()))`;
  const { exited } = startForTest(process.execPath, [...preload(early), COMMAND, "--version"]);
  expect((await exited).stdout).toMatch(/\nundefined\n$/);
});

test.each([
  ["image convert a b --to raw --to qcow2", "--to"],
  ["flow run -f a --file b", "--file"],
  ["bench --rounds=1 --rounds=2", "--rounds"],
])("%s is a wrong call", async (line, flag) => {
  const { status, stderr } = await guestio(line.split(" "), { cwd: scratchFolder() });
  expect([status, stderr]).toEqual([2, expect.stringMatching(`^guestio: .*${flag}.* can be given only once.*\n$`)]);
});
