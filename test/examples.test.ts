import { readFileSync, writeFileSync } from "node:fs";
import { expect, test } from "vitest";
import { openDisk } from "../entries/disk.ts";
import { CHECKOUT, outputOf } from "./support/run.ts";
import { scratchFile } from "./support/scratch.ts";
import { guestioServe } from "./support/serve.ts";

const runNode = (...args) => outputOf(process.execPath, args, { cwd: CHECKOUT });

test("the toy VMM's guest writes to a file and reads it back", async () => {
  const image = scratchFile();
  writeFileSync(image, Buffer.alloc(4096));
  expect(await runNode("examples/toy-vmm/vmm.js", image)).toBe(
    "guest: hello from sector 1\nhost: the disk took 512 bytes and gave 512\n",
  );
  expect(readFileSync(image).indexOf("hello from sector 1")).toBe(512);
});

test("the toy VMM migrates under IO to a second process, with every page equal", async () => {
  const image = scratchFile();
  writeFileSync(image, Buffer.alloc(2 ** 20));
  const output = await runNode("examples/toy-vmm/migrate.js", image);
  expect(output).toMatch(/^source: [1-9]\d* pages were left for the pause$/m);
  expect(output).toContain("destination: 4096 of 4096 pages are equal");
  const [before, after] = [...output.matchAll(/(\d+) requests verified/g)].map(([, count]) => Number(count));
  expect(after - before).toBeGreaterThan(400);
});

test("a device reads into WebAssembly memory that has grown", async () => {
  expect(await runNode("examples/wasm-memory.js")).toBe("status 0, at 0x7c00: boot sector\n");
});

test("the backend passes the conformance suite", async () => {
  const check = `import { checkDisk } from "guestio/testing";
    import open from "./examples/own-backend.js";
    await checkDisk(open, { contents: "zeroes", requests: 100 });
    console.log("passed");`;
  expect(await runNode("--input-type=module", "--eval", check)).toBe("passed\n");
});

test("the backend can be served, and takes requests below its block size", async () => {
  const server = await guestioServe(["module:examples/own-backend.js,mebibytes=2", "--nbd", "0"], { cwd: CHECKOUT });
  await using disk = await openDisk(server.address);
  expect(disk.size).toBe(2 * 2 ** 20);
  await disk.write(512, Buffer.alloc(512, 7));
  const bytes = Buffer.alloc(1536);
  await disk.read(0, bytes);
  expect(bytes).toEqual(Buffer.alloc(1536).fill(7, 512, 1024));
});

test("the crash test passes a sound file system, and catches a missing flush", async () => {
  expect(await runNode("examples/crash-test.js")).toMatch(
    /^with the flush: every file is whole after every crash\nwithout it: \w+ is damaged with cutAfter \d+ and seed \d+\n$/,
  );
});
