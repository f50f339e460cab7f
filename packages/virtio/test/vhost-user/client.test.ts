import { deepStrictEqual } from "node:assert";
import { existsSync, readFileSync, writeFileSync } from "node:fs";
import { createServer } from "node:net";
import { ramDisk } from "@guestio/disk";
import { expect, onTestFinished, test } from "vitest";
import { testWith } from "../../../../test/support/peers.ts";
import { scratchFile } from "../../../../test/support/scratch.ts";
import { startForTest, suspend } from "../../../../test/support/serve.ts";
import { openDisk } from "../../../source/src/index.ts";
import { checkDisk } from "../../../testing/src/index.ts";
import { connectVhostUser, serveVhostUser } from "../../src/index.ts";
import { pattern } from "../support/recording-disk.ts";
import { eventually } from "../support/test-driver.ts";
import { startServer } from "../support/test-front-end.ts";

const SIZE = 4 * 2 ** 20;
const withDaemon = testWith({ "qemu-storage-daemon": "qemu-system-common" });

async function startDaemon(exportOptions = "writable=on") {
  const [file, socket, pidFile] = ["disk.img", "socket", "pid"].map((name) => scratchFile(name));
  writeFileSync(file, Buffer.alloc(SIZE, pattern(251)));
  const daemon = startForTest("qemu-storage-daemon", [
    ...["--blockdev", `driver=file,node-name=disk,filename=${file},discard=unmap`, "--pidfile", pidFile],
    ...["--export", `vhost-user-blk,id=export,node-name=disk,addr.type=unix,addr.path=${socket},${exportOptions}`],
  ]);
  await eventually(() => expect(existsSync(pidFile)).toBe(true));
  return { file, socket, daemon };
}

test.each([512, 4096])("it is a sound disk over our own server, with sectors of %i bytes", async (sectorSize) => {
  await checkDisk(
    async ({ unreliable }) => {
      const [socket, disk] = [scratchFile("socket"), unreliable(ramDisk(SIZE, { sectorSize }))];
      const server = await serveVhostUser(disk, socket);
      onTestFinished(() => server.close());
      return connectVhostUser(socket);
    },
    { requests: 150, contents: "zeroes" },
  );
});

withDaemon("it is a sound disk over qemu-storage-daemon", async () => {
  const { socket } = await startDaemon();
  const open = () => connectVhostUser(socket);
  await checkDisk(open, { requests: 150, reopen: open });
});

withDaemon("as a source it moves the file's bytes, deeper than its queue and longer than its buffers", async () => {
  const { file, socket } = await startDaemon("writable=on,logical-block-size=4096");
  const disk = await openDisk(`vhost-user:${socket}`);
  expect([disk.size, disk.sectorSize, disk.readOnly]).toEqual([SIZE, 4096, false]);
  const [written, read] = [Buffer.alloc(SIZE, pattern(251, 7)), Buffer.alloc(SIZE)];
  const before = disk.counters.bytesBounced;
  await Promise.all(
    Array.from({ length: 1024 }, (_, page) =>
      disk.write(page * 4096, written.subarray(page * 4096, (page + 1) * 4096)),
    ),
  );
  await disk.read(0, read);
  deepStrictEqual([read, readFileSync(file)], [written, written]);
  expect(disk.counters.bytesBounced - before).toBe(2 * SIZE);
  await disk.close();
});

withDaemon("a read-only export is a read-only disk", async () => {
  const disk = await connectVhostUser((await startDaemon("writable=off")).socket);
  await expect(disk.write(0, new Uint8Array(512))).rejects.toMatchObject({ code: "DISK_READ_ONLY" });
  await disk.close();
});

withDaemon("when the server dies, what is in flight and all that follows fails", async () => {
  const { socket, daemon } = await startDaemon();
  const disk = await connectVhostUser(socket);
  await suspend(daemon.child);
  const inFlight = Promise.allSettled(Array.from({ length: 200 }, () => disk.read(0, new Uint8Array(512))));
  await daemon.stop("SIGKILL");
  const failure = { code: "DISK_IO", message: `vhost-user:${socket}: the server has closed the connection` };
  for (const { reason } of await inFlight) expect(reason).toMatchObject(failure);
  await expect(disk.flush()).rejects.toMatchObject(failure);
  await disk.close();
});

test("an open disk keeps the process alive only while it has requests", async () => {
  const { socket, store } = await startServer();
  const script = scratchFile("client.mjs");
  const index = new URL("../../src/index.ts", import.meta.url).href;
  writeFileSync(
    script,
    `const { connectVhostUser } = await import("${index}");
    await (await connectVhostUser(${JSON.stringify(socket)})).flush();
    console.log("flushed");`,
  );
  store.holds = true;
  const { exited } = startForTest(process.execPath, ["--import", "tsx", script]);
  await eventually(() => expect(store.held).toHaveLength(1));
  store.releaseAll();
  expect(await exited).toMatchObject({ status: 0, stdout: "flushed\n" });
});

test.each([
  ["is not there", undefined, "ENOENT"],
  ["hangs up", (socket) => socket.once("data", () => socket.end()), "hung up before it answered GET_FEATURES"],
  ["speaks NBD", (socket) => socket.write("NBDMAGICIHAVEOPT\0\x03"), "is longer than 4096"],
])("a server that %s is named", async (_, onConnection, reason) => {
  const path = scratchFile("socket");
  if (onConnection) {
    const server = createServer((socket) => onConnection(socket.on("error", () => {})));
    await new Promise((resolve) => server.listen(path, resolve));
    onTestFinished(() => void server.close());
  }
  const message = expect.stringMatching(`^vhost-user:${path}: .*${reason}`);
  await expect(connectVhostUser(path)).rejects.toMatchObject({ code: "DISK_OPEN_FAILED", message });
});
