import { existsSync, readFileSync, statSync, truncateSync, writeFileSync } from "node:fs";
import { machine } from "node:os";
import { dirname, join } from "node:path";
import { setTimeout as sleep } from "node:timers/promises";
import { expect, test } from "vitest";
import { openDisk } from "../entries/disk.ts";
import { openNbd } from "../entries/nbd.ts";
import { guestio } from "./support/run.ts";
import { scratchFile, scratchFolder } from "./support/scratch.ts";
import { guestioServe, printed } from "./support/serve.ts";

const MIB = 2 ** 20;

function imageAndSocket(size = MIB) {
  const image = scratchFile();
  writeFileSync(image, "");
  truncateSync(image, size);
  return { image, socket: join(dirname(image), "disk.sock") };
}

/** A `module:` source that prints each request as it starts and ends. A write runs `duringWrite`. */
function tellingSource({ duringWrite = "", duringFlush = "" }) {
  const path = scratchFile("backend.mjs");
  writeFileSync(
    path,
    `import { Disk } from "${new URL("../dist/disk.js", import.meta.url)}";
    export default () => new Disk({
      geometry: { size: 4096, sectorSize: 512, readOnly: false },
      async submit({ kind }) {
        console.error(kind, "starts");
        if (kind === "write") { ${duringWrite} } else { ${duringFlush} }
        console.error(kind, "ends");
      },
      close: () => console.error("closed"),
    });`,
  );
  return `module:${path}`;
}

test.each(["SIGINT", "SIGTERM"])("%s drains, flushes, closes and removes the socket", async (signal) => {
  const socket = scratchFile("disk.sock");
  const duringWrite = `await new Promise((go) => process.once("${signal}", () => setTimeout(go, 100)));`;
  const server = await guestioServe([tellingSource({ duringWrite }), "--nbd", socket]);
  await using disk = await openNbd(server.address, { reconnect: 0 });
  const write = disk.write(0, Buffer.alloc(512));
  await printed(server, "stderr", /write starts/);
  const stderr = "write starts\nwrite ends\nflush starts\nflush ends\nclosed\n";
  expect(await server.stop(signal)).toMatchObject({ status: 0, stderr });
  await write;
  expect(existsSync(socket)).toBe(false);
});

test("a last flush that fails is a failure", async () => {
  const server = await guestioServe([tellingSource({ duringFlush: "throw new Error('it broke')" }), "--nbd", "0"]);
  expect(await server.stop()).toMatchObject({ status: 1, stderr: expect.stringMatching(/cannot flush: it broke/) });
});

test("a second signal gives up on a disk that hangs", async () => {
  const socket = scratchFile("disk.sock");
  const server = await guestioServe([tellingSource({ duringFlush: "await new Promise(() => {})" }), "--nbd", socket]);
  server.child.kill("SIGINT");
  await printed(server, "stderr", /flush starts/);
  await sleep(600);
  expect(await server.stop()).toMatchObject({ status: 1, stderr: expect.stringContaining("may be lost") });
  expect(existsSync(socket)).toBe(false);
});

test.each(["--nbd", "--vhost-user"])("%s refuses a live socket and replaces a stale one", async (flag) => {
  const { image, socket } = imageAndSocket();
  const first = await guestioServe([image, flag, socket]);
  expect(first.output.stdout).toMatch(/^serving .*disk.img \(1 MiB, writable, \w+\)\n/);
  expect(statSync(socket).mode & 0o777).toBe(0o600);
  expect(await guestio(["serve", "ram:1M", flag, socket])).toMatchObject({
    status: 1,
    stderr: `guestio: ${socket}: another server is listening on this socket\n`,
  });
  await first.stop("SIGKILL");
  const second = await guestioServe([image, flag, socket]);
  const disk = await openDisk(second.address);
  await disk.write(0, Buffer.alloc(512, 1));
  await disk.close();
  expect(await second.stop()).toMatchObject({ status: 0, stderr: "" });
  expect([readFileSync(image)[0], existsSync(socket)]).toEqual([1, false]);
});

test("an NBD client outlives kill -9 of the server", async () => {
  const { image, socket } = imageAndSocket();
  const first = await guestioServe([image, "--nbd", socket]);
  await using disk = await openNbd(first.address, { reconnect: 100_000 });
  await disk.write(0, Buffer.alloc(512, 1));
  await first.stop("SIGKILL");
  const write = disk.write(512, Buffer.alloc(512, 2));
  await guestioServe([image, "--nbd", socket]);
  await write;
  await expect(disk.flush()).rejects.toThrow("may have lost them");
  expect(readFileSync(image).subarray(511, 513)).toEqual(Buffer.of(1, 2));
});

test("a file where the socket should go is left alone", async () => {
  const { image } = imageAndSocket();
  const { status, stderr } = await guestio(["serve", "ram:1M", "--nbd", image]);
  expect([status, stderr]).toEqual([1, `guestio: ${image}: it exists and is not a socket\n`]);
  expect(statSync(image).size).toBe(MIB);
});

test("a bare port is on loopback, and the flags shape the export", async () => {
  const server = await guestioServe(["ram:1M", "--nbd", "0", "--read-only", "--export-name", "vm 1"]);
  expect(server.address).toMatch(/^nbd:\/\/127\.0\.0\.1:\d+\/vm%201$/);
  await using disk = await openNbd(server.address);
  expect(disk.readOnly).toBe(true);
  const { status, stderr } = await guestio(["serve", "ram:1M", "--stats", "--nbd", new URL(server.address).port]);
  expect([status, stderr]).toEqual([1, expect.stringMatching(/^guestio: cannot serve NBD: .*already in use.*\n$/)]);
});

test("SIGHUP picks up a file that has grown", async () => {
  const { image, socket } = imageAndSocket();
  const server = await guestioServe([image, "--nbd", socket, "--stats"]);
  await using before = await openNbd(server.address);
  truncateSync(image, 2 * MIB);
  server.child.kill("SIGHUP");
  await printed(server, "stderr", /the size is now 2 MiB/);
  await using after = await openNbd(server.address);
  expect([before.size, after.size]).toEqual([MIB, 2 * MIB]);
  await before.write(0, Buffer.alloc(512, 1));
  await after.write(2 * MIB - 512, Buffer.alloc(512, 2));
  const stored = readFileSync(image);
  expect([stored[0], stored.at(-1)]).toEqual([1, 2]);
});

test("SIGHUP says that the guest is told only when one is", async () => {
  const { image, socket } = imageAndSocket();
  const server = await guestioServe([image, "--vhost-user", socket]);
  truncateSync(image, 2 * MIB);
  server.child.kill("SIGHUP");
  await printed(server, "stderr", /the size is now 2 MiB; no guest was told/);
});

test.each([
  ["7.2.22", "reconnect=1"],
  ["9.1.0", "reconnect=1"],
  ["9.2.0", "reconnect-ms=1000"],
  ["11.1.0", "reconnect-ms=1000"],
  [undefined, "reconnect-ms=1000"],
])("with QEMU %s on the PATH, the flags have %s", async (version, spelling) => {
  const PATH = scratchFolder();
  const script = `#!/bin/sh\necho "QEMU emulator version ${version}"`;
  if (version) writeFileSync(join(PATH, `qemu-system-${machine()}`), script, { mode: 0o755 });
  const server = await guestioServe(["ram:1M", "--vhost-user", join(PATH, "socket")], { env: { PATH } });
  expect(server.output.stdout).toMatch(new RegExp(`^QEMU flags: .*,${spelling} -device`, "m"));
});

test("SIGUSR2 cuts the power: flushed writes survive, and some of the others do not", async () => {
  const server = await guestioServe([
    "ram:1M",
    "--layer",
    "volatile:seed=3",
    "--layer",
    "delay:write=0ms",
    "--nbd",
    "0",
  ]);
  await using disk = await openNbd(server.address);
  const half = 64 * 512;
  for (let offset = 0; offset < 2 * half; offset += 512) {
    if (offset === half) await disk.flush();
    await disk.write(offset, Buffer.alloc(512, 1));
  }
  server.child.kill("SIGUSR2");
  await printed(server, "stderr", /the power was cut/);
  const stored = Buffer.alloc(2 * half);
  await disk.read(0, stored);
  expect(stored.indexOf(0)).toBeGreaterThanOrEqual(half);
});

test("SIGUSR2 without a volatile layer does no harm, and a request that hangs on purpose does not stop the exit", async () => {
  const server = await guestioServe(["ram:1M", "--layer", "faults:hang,on=write", "--nbd", "0"]);
  await using disk = await openNbd(server.address);
  const write = disk.write(0, Buffer.alloc(512));
  await disk.flush();
  server.child.kill("SIGUSR2");
  await printed(server, "stderr", /needs --layer volatile/);
  expect((await server.stop()).status).toBe(0);
  await write;
});

test("--stats and --metrics count the requests", async () => {
  const server = await guestioServe(["ram:1M", "--nbd", "0", "--stats", "--metrics", "0"]);
  await using disk = await openNbd(server.address);
  for (let count = 0; count < 5; count++) await disk.write(0, Buffer.alloc(4096));
  await disk.read(0, Buffer.alloc(512));
  await disk.flush();
  await printed(server, "stdout", /\| write [1-5] IOPS, [\d.]+ KiB\/s, mean [\d.]+ \S+, p99 [\d.]+ \S+ \| other/);

  const [, url] = /^metrics at (http:\/\/127\.0\.0\.1:\d+\/metrics)$/m.exec(server.output.stdout);
  expect((await (await fetch(url)).text()).split("\n")).toEqual(
    expect.arrayContaining([
      "# TYPE guestio_request_duration_seconds histogram",
      'guestio_requests_total{op="write"} 5',
      'guestio_requests_total{op="flush"} 1',
      'guestio_errors_total{op="write"} 0',
      'guestio_bytes_total{op="write"} 20480',
      'guestio_bytes_total{op="read"} 512',
      'guestio_request_duration_seconds_bucket{op="write",le="+Inf"} 5',
      'guestio_request_duration_seconds_count{op="write"} 5',
      "guestio_disk_size_bytes 1048576",
    ]),
  );
  expect((await fetch(new URL("/other", url))).status).toBe(404);
  expect((await server.stop()).status).toBe(0);
});

test("an idle server is never woken, even with a client connected", async () => {
  const { image, socket } = imageAndSocket();
  const server = await guestioServe([image, "--nbd", socket]);
  await using disk = await openNbd(server.address);
  await disk.read(0, Buffer.alloc(4096));
  const scheduling = () =>
    readFileSync(`/proc/${server.child.pid}/status`, "utf8").match(/^State.*|.*ctxt_switches.*/gm);
  const sleepsForASecond = async () => {
    const before = scheduling();
    await sleep(1000);
    return before[0].includes("sleeping") && String(before) === String(scheduling());
  };
  await expect.poll(sleepsForASecond, { timeout: 30_000 }).toBe(true);
});

test.each([
  [[], "say where to serve"],
  [["--nbd", "localhost:nbd"], "a socket of that name is ./localhost:nbd"],
  [["--nbd", "0", "--serial", "A1"], "--serial is for --vhost-user"],
  [["--vhost-user", "socket", "--cdrom", "disc.iso"], "--cdrom is for --vhost-user-scsi"],
  [["--vhost-user", "socket", "--queues", "two"], "must be a whole number"],
  [["--nbd", "0", "--nbd", "1"], "--nbd can be given only once"],
  [["--nbd", "0", "--no-direct", "--no-direct"], "--no-direct can be given only once"],
  [["--nbd", "127.0.0.1"], "is not PORT, HOST:PORT"],
  [["--nbd", "nbd://localhost"], "nor a socket's path"],
  [["--nbd", "70000"], "a port is at most 65535"],
  [["--nbd", "0", "--metrics", "http"], '--metrics: "http" is not PORT'],
])("the wrong call %j gets one line", async (args, problem) => {
  const { status, stdout, stderr } = await guestio(["serve", "missing.img", ...args], { cwd: scratchFolder() });
  expect([status, stdout, stderr.split("\n")]).toEqual([2, "", [expect.stringContaining(problem), ""]]);
});

test.each([
  [[], "adaptive"],
  [["--engine", "io_uring"], "io_uring"],
  [["--engine", "sync"], "sync"],
])("with the flags %j, cached writes go through the engine %s", async (flags, engine) => {
  const { image, socket } = imageAndSocket();
  const server = await guestioServe([image, "--nbd", socket, "--no-direct", ...flags]);
  expect(server.output.stdout).toContain(`(1 MiB, writable, ${engine})`);
  await using disk = await openNbd(server.address);
  await disk.write(512, Buffer.alloc(512, 7));
  expect(readFileSync(image).subarray(512, 1024)).toEqual(Buffer.alloc(512, 7));
});

test.each([
  ["missing.iso", /missing\.iso.*no such file/i],
  ["ram:512", /a disc has at least one block of 2048 bytes/],
])("the disc %s gets one line, and no socket is left", async (disc, problem) => {
  const cwd = scratchFolder();
  const flags = ["--vhost-user-scsi", "socket", "--cdrom", "ram:1M", "--cdrom", disc];
  const { status, stderr } = await guestio(["serve", "ram:1M", ...flags], { cwd });
  expect([status === 0, stderr.split("\n")]).toEqual([false, [expect.stringMatching(problem), ""]]);
  expect(existsSync(join(cwd, "socket"))).toBe(false);
});

test("requests in flight together, and failed ones, each count under their own kind and latency", async () => {
  const layers = ["--layer", "faults:io-error,on=write,times=3", "--layer", "delay:read=30ms"];
  const server = await guestioServe(["ram:1M", "--nbd", "0", "--metrics", "0", ...layers]);
  await using disk = await openNbd(server.address);
  const pair = (_, index) => [disk.read(0, Buffer.alloc(512)), disk.write(4096 * index, Buffer.alloc(4096))];
  for (let round = 0; round < 2; round++) await Promise.allSettled(Array.from({ length: 4 }, pair).flat());

  const [, url] = /^metrics at (.*)$/m.exec(server.output.stdout);
  expect((await (await fetch(url)).text()).split("\n")).toEqual(
    expect.arrayContaining([
      'guestio_errors_total{op="read"} 0',
      'guestio_errors_total{op="write"} 3',
      'guestio_bytes_total{op="read"} 4096',
      'guestio_bytes_total{op="write"} 20480',
      'guestio_request_duration_seconds_bucket{op="read",le="0.025"} 0',
      'guestio_request_duration_seconds_bucket{op="read",le="+Inf"} 8',
    ]),
  );
});
