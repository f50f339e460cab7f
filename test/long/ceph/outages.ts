import { once } from "node:events";
import { createServer } from "node:net";
import { expect, onTestFinished } from "vitest";
import { openDisk } from "../../../entries/disk.ts";
import { guestio } from "../../support/run.ts";
import { printed } from "../../support/serve.ts";
import { contentsOf, MIB, md5, newImage, openForTest, rbd, stall, startProgram, test, until } from "./support.ts";

test("monitors that do not answer end the command with one line", async () => {
  const silent = createServer((socket) => socket.on("error", () => {}).resume()).listen(0, "127.0.0.1");
  await once(silent, "listening");
  onTestFinished(() => void silent.close());
  const source = `rbd:rbd/image:mon_host=v2\\:127.0.0.1\\:${silent.address().port}:client_mount_timeout=1`;
  expect(await guestio(["image", "info", source])).toMatchObject({
    status: 1,
    stderr: "guestio: rbd:rbd/image: the cluster's monitors did not answer within 1 s\n",
  });
});

test("a stalled cluster fails an opening, holds requests and shows it, and loses none", async () => {
  const [image, other] = [await newImage(), await newImage()];
  const disk = await openForTest(`rbd:${image}`);
  const bytes = Buffer.alloc(2 * MIB, "0123456789a");
  await disk.write(0, Buffer.alloc(bytes.length));
  const resume = await stall();
  // These are more than librados takes at a time, and still the event loop must run.
  const offsets = Array.from({ length: bytes.length / 1024 }, (_, index) => index * 1024);
  let ended = 0;
  const writes = offsets.map((at) => disk.write(at, bytes.subarray(at, at + 1024)).finally(() => ended++));
  await expect(openDisk(`rbd:${other}:client_mount_timeout=3`)).rejects.toMatchObject({
    code: "DISK_OPEN_FAILED",
    message: expect.stringContaining("did not answer within 3 s"),
  });
  await until(() => disk.health.state === "stalled");
  expect([ended, disk.health.detail]).toEqual([0, expect.stringMatching(/^a request has waited \d+ s/)]);
  resume();
  await Promise.all(writes);
  await until(() => disk.health.state === "ok");
  expect(md5((await contentsOf(disk)).subarray(0, bytes.length))).toBe(md5(bytes));
  // The opening that was given up has left nothing behind.
  await openForTest(`rbd:${other}`);
});

test("a worker that is terminated waits for its reads, and then frees the lock", async () => {
  const image = await newImage("16M");
  const program = startProgram(`
    import { once } from "node:events";
    import { setTimeout as sleep } from "node:timers/promises";
    import { isMainThread, parentPort, Worker } from "node:worker_threads";
    if (isMainThread) {
      const worker = new Worker(new URL(import.meta.url));
      await once(worker, "message");
      setInterval(() => {}, 1000);
      const stalled = once(process, "SIGUSR2");
      console.log("open");
      await stalled;
      worker.postMessage("read");
      await once(worker, "message");
      const ended = worker.terminate();
      console.log(await Promise.race([ended.then(() => "early"), sleep(1000, "waiting")]));
      await ended;
      console.log("terminated");
    } else {
      const disk = await openDisk("rbd:${image}");
      await disk.write(0, Buffer.alloc(2 ** 22, 1));
      parentPort.postMessage("open");
      await once(parentPort, "message");
      for (let count = 0; count < 8; count++) void disk.read(0, new Uint8Array(2 ** 22));
      parentPort.postMessage("reading");
    }`);
  await printed(program, "stdout", /open/);
  const resume = await stall();
  program.child.kill("SIGUSR2");
  expect((await printed(program, "stdout", /early|waiting/))[0]).toBe("waiting");
  resume();
  await printed(program, "stdout", /terminated/);
  await until(async () => (await rbd("lock", "ls", image)) === "");
  expect(await program.stop()).toMatchObject({ signal: "SIGTERM", stderr: "" });
});

test("a process can end with its disk open, or in the midst of requests", async () => {
  const image = await newImage();
  const opening = `const disk = await openDisk("rbd:${image}"); await disk.write(0, Buffer.alloc(2 ** 20, 1));`;
  expect(await startProgram(opening).exited).toMatchObject({ status: 0, stderr: "" });
  expect(await rbd("lock", "ls", image)).toBe("");
  const busy = `${opening}
    for (let count = 0; count < 32; count++) (async () => { for (;;) await disk.read(0, new Uint8Array(65536)); })();
    setTimeout(() => process.exit(7), 100);`;
  expect(await startProgram(busy).exited).toMatchObject({ status: 7, stderr: "" });
});
