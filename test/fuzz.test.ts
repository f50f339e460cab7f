import { readdirSync, readFileSync, symlinkSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { expect, test } from "vitest";
import { FAULTS } from "../scripts/fuzz/faults.js";
import { CHECKOUT, COMMAND, guestio, start } from "./support/run.ts";
import { scratchFolder } from "./support/scratch.ts";

/** A folder with a user's module, whose property runs `body` on a list of numbers. */
function withModule(body, name = "mine.mjs") {
  const cwd = scratchFolder();
  symlinkSync(`${CHECKOUT}node_modules`, join(cwd, "node_modules"));
  const source = `import fc from "fast-check";
    import { BouncePool } from "${CHECKOUT}dist/guestmem.js";
    export default fc.asyncProperty(fc.array(fc.nat(1000)), async (numbers) => { ${body} });`;
  writeFileSync(join(cwd, name), source);
  return (...args) => guestio(["fuzz", name, "--workers", "1", ...args], { cwd });
}

test("every target passes, and leaves no file behind", async () => {
  const temporary = scratchFolder();
  const args = ["fuzz", "--seed", "1", "--cases", "25"];
  const { status, stdout } = await guestio(args, { env: { ...process.env, TMPDIR: temporary } });
  expect(stdout.match(/^\S+(?= +25 +[\d.]+ +passed$)/gm), stdout).toEqual(
    "paged-range guest-memory request-buffers disk recovery virtqueue registers vhost-user nvme scsi nbd qcow2 vhd vhdx vmdk vdi luks job-file".split(
      " ",
    ),
  );
  expect([status, readdirSync(temporary)]).toEqual([0, []]);
});

test("a failure is shrunk, and its command replays it", async () => {
  const fuzz = withModule('if (numbers.some((number) => number > 700)) throw new Error("too big");', "my own.mjs");
  const { status, stdout } = await fuzz("--seed", "5");
  expect(status).toBe(1);
  expect(stdout).toMatch(/^my own.mjs failed: Error: too big\n.*The case:\n {2}\[ 701 \]\n/s);
  const [, flags] = /guestio fuzz 'my own.mjs' (.*)/.exec(stdout);
  const again = await fuzz(...flags.split(" "));
  expect(again.stdout).toContain(`[ 701 ]\nReplay it with:\n  guestio fuzz 'my own.mjs' ${flags}\n`);
  expect(again.stdout).toMatch(/ 1 +[\d.]+ +FAILED/);
});

test("runs with neighbouring seeds try different cases", async () => {
  const log = join(scratchFolder(), "cases");
  const fuzz = withModule(`(await import("node:fs")).appendFileSync(${JSON.stringify(log)}, numbers + "\\n");`);
  for (const seed of ["1", "2"]) expect((await fuzz("--seed", seed, "--cases", "1000")).status).toBe(0);
  const long = readFileSync(log, "utf8").match(/^(\d+,){6}.*/gm);
  expect(long.length).toBeGreaterThan(100);
  expect(new Set(long).size).toBe(long.length);
});

test.each([
  ["returns false", "return false;", /Property failed by returning false.*\[ 0, 0, 0 \]/s],
  ["never ends", "for (;;);", /did not end in 1 s.*not shrunk.*\[\s+\d+,.*--timeout 1/s],
  ["waits for ever", "await new Promise(() => {});", /did not end in 1 s/],
  ["ends its thread", "process.exit(3);", /the thread ended/],
  ["leaves a rejection", 'Promise.reject(new Error("stray"));', /nothing caught this error: stray.*\[ 0, 0, 0 \]/s],
  ["keeps a bounce buffer", "new BouncePool().acquire(1);", /4096 bytes of bounce buffers were never released/],
  ["takes a gigabyte", "(globalThis.kept ??= []).push(new ArrayBuffer(2 ** 30));", /the case took \d+ bytes/],
])("a case that %s fails", async (_, body, message) => {
  const timeout = /did not end/.test(message.source) ? "1" : "60";
  const { status, stdout } = await withModule(`if (numbers.length >= 3) { ${body} }`)(
    "--seed",
    "1",
    "--timeout",
    timeout,
  );
  expect([status, stdout]).toEqual([1, expect.stringMatching(message)]);
});

test("a case that ends its thread is printed as it was run", async () => {
  const body =
    "if (numbers.length >= 3) { process.getBuiltinModule('fs').writeSync(1, `ran ${numbers}\\n`); process.exit(); }";
  const { stdout } = await withModule(body)("--seed", "1");
  const [, ran, printed] = /ran (.*?)\n.*\[(.*)\]/s.exec(stdout);
  expect(printed.replace(/\s/g, "")).toBe(ran);
});

test("a run ends when its seconds are over", async () => {
  const { status, stdout } = await withModule("fc.pre(numbers.length > 1);")("--seconds", "0.5");
  expect([status, stdout]).toEqual([0, expect.stringMatching(/mine.mjs +\d+ +[\d.]+ +passed\nseed \d+\n$/)]);
});

test("an interrupted run prints what it has done", async () => {
  const { child, exited } = start(process.execPath, [
    COMMAND,
    "fuzz",
    "job-file",
    "--workers",
    "1",
    "--seconds",
    "600",
  ]);
  child.stderr.once("data", () => child.kill("SIGINT"));
  expect(await exited).toMatchObject({ status: 130, stdout: expect.stringContaining("job-file") });
});

test.each([
  [["qcow"], 'there is no fuzz target "qcow" (did you mean "qcow2"?)'],
  [["./missing.js"], "./missing.js: there is no such file"],
  [["scripts/fuzz/faults.js"], "its default export must be a property"],
  [["LICENSE"], "LICENSE: cannot load it"],
  [["--seconds", "soon"], "--seconds must be a number of seconds"],
  [["--workers", "0"], "--workers must be a whole number from 1"],
  [["disk", "--replay", "1"], "--replay needs the failure's --seed"],
  [["--seed", "1", "--replay", "1"], "a replay is of one target"],
  [["vhd", "--seed", "1", "--replay", "0:9999:1"], "has no such case"],
])("fuzz %j is a wrong call", async (args, message) => {
  const { status, stderr } = await guestio(["fuzz", ...args], { cwd: CHECKOUT });
  expect([status, stderr.trimEnd().split("\n").at(-1)]).toEqual([2, expect.stringContaining(message)]);
});

test.each(FAULTS)("there is still one place to plant $name", ({ file, right }) => {
  expect(readFileSync(`${CHECKOUT}packages/${file}`, "utf8").split(right)).toHaveLength(2);
});
