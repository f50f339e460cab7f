// Our client against other people's servers.
import { deepStrictEqual } from "node:assert";
import { existsSync, readFileSync, rmSync, statSync } from "node:fs";
import { dirname, join } from "node:path";
import { expect, test, vi } from "vitest";
import { openDisk } from "../entries/disk.ts";
import { serveNbd } from "../entries/nbd.ts";
import { checkDisk } from "../entries/testing.ts";
import { testWith } from "./support/peers.ts";
import { guestio, outputOf } from "./support/run.ts";
import { scratchFile } from "./support/scratch.ts";
import { startForTest, suspend } from "./support/serve.ts";

const MIB = 2 ** 20;
const options = { seed: Number(process.env.SEED ?? 1), requests: 150 };
const withNbdkit = testWith({ nbdkit: "nbdkit" });
const withQemu = testWith({ "qemu-nbd": "qemu-utils", "qemu-img": "qemu-utils" });

/** Both servers write their process id to a file once they listen. */
async function startServer(program, args, socket = scratchFile("nbd.sock")) {
  const ready = join(dirname(socket), "pid");
  for (const path of [socket, ready]) rmSync(path, { force: true });
  const where = program === "nbdkit" ? ["-f", "-U", socket, "-P", ready] : ["-t", "-k", socket, "--pid-file", ready];
  const server = startForTest(program, [...where, ...args]);
  await vi.waitFor(() => expect(existsSync(ready), server.output.stderr).toBe(true), { timeout: 60_000, interval: 10 });
  return { ...server, socket, uri: `nbd+unix:///?socket=${socket}` };
}

async function checkServer(uri) {
  const open = () => openDisk(uri);
  await checkDisk(open, { ...options, reopen: open });
}

for (const [name, ...args] of [
  ["as it comes", "memory", "1M"],
  ["without structured replies", "--no-sr", "memory", "1M"],
  ["without fixed newstyle", "--mask-handshake=0", "memory", "1M"],
  ["without FUA or zeroing", "--filter=fua", "--filter=nozero", "memory", "1M"],
  [
    "with strict block sizes",
    ..."--filter=blocksize-policy memory 1M blocksize-error-policy=error".split(" "),
    ..."blocksize-minimum=4096 blocksize-preferred=4096 blocksize-maximum=8192".split(" "),
  ],
]) {
  withNbdkit(`the conformance suite passes on nbdkit ${name}`, async () => {
    await checkServer((await startServer("nbdkit", args)).uri);
  });
}

for (const format of ["raw", "qcow2"]) {
  withQemu(`the conformance suite passes on qemu-nbd with ${format}`, async () => {
    const image = scratchFile();
    await outputOf("qemu-img", ["create", "-f", format, image, "1M"]);
    await checkServer((await startServer("qemu-nbd", ["-f", format, "--discard=unmap", image])).uri);
  });
}

test("the conformance suite passes on our own server, over TCP", async () => {
  await using server = await serveNbd(await openDisk("ram:1M", { sectorSize: 4096 }), { port: 0 });
  await checkServer(server.uri);
});

withQemu("qemu-nbd's holes are seen, beyond 4 GiB too, and a wrong export is named", async () => {
  const image = scratchFile();
  await outputOf("qemu-img", ["create", "-f", "qcow2", image, "10G"]);
  const { uri } = await startServer("qemu-nbd", ["-f", "qcow2", image]);
  await expect(openDisk(uri.replace("?", "other?"))).rejects.toThrow(/"other", the server has no such export/);
  await using disk = await openDisk(uri);
  await disk.write(5 * 2 ** 30, Buffer.alloc(MIB, 1));
  expect((await disk.extents()).filter(({ zero }) => !zero)).toEqual([
    { offset: 5 * 2 ** 30, length: MIB, allocated: true, zero: false },
  ]);
});

withQemu("writes in flight survive kill -9 of the server, and the next flush tells of the others", async () => {
  const image = scratchFile();
  await outputOf("qemu-img", ["create", "-f", "raw", image, "16M"]);
  const first = await startServer("qemu-nbd", ["-f", "raw", image]);
  await using disk = await openDisk(`${first.uri}&x-reconnect=100`);
  const expected = Buffer.alloc(statSync(image).size, "no two sectors alike, as 512 is no multiple of it");
  await disk.write(0, expected.subarray(0, MIB));
  await suspend(first.child);
  const write = disk.write(MIB, expected.subarray(MIB));
  await first.stop("SIGKILL");
  await startServer("qemu-nbd", ["-f", "raw", image], first.socket);
  await write;
  await expect(disk.flush()).rejects.toThrow("may have lost them");
  deepStrictEqual(readFileSync(image), expected);
});

withNbdkit("a fio job with ioengine=nbd runs on the server that its uri names", async () => {
  const { uri } = await startServer("nbdkit", ["memory", "1M"]);
  const job = "--name=t --ioengine=nbd --rw=randwrite --iodepth=16 --verify=crc32c --output-format=json".split(" ");
  const { status, stdout, stderr } = await guestio(["bench", ...job, `--uri=${uri}`]);
  expect(status, stderr).toBe(0);
  expect(JSON.parse(stdout).jobs).toMatchObject([{ error: 0, write: { io_bytes: MIB } }]);
  await using disk = await openDisk(uri);
  expect(await disk.extents()).toMatchObject([{ length: MIB, zero: false }]);
});
