import { writeFileSync } from "node:fs";
import { join } from "node:path";
import { expect, test } from "vitest";
import { CHECKOUT, outputOf } from "./support/run.ts";
import { scratchFolder } from "./support/scratch.ts";

// Each worker has a file, both servers and a client of each, all busy. The first also makes Node open what it keeps.
const PROGRAM = `
  import { once } from "node:events";
  import { readdirSync, readlinkSync } from "node:fs";
  import { isMainThread, parentPort, Worker, workerData } from "node:worker_threads";

  if (isMainThread) {
    const open = () => readdirSync("/proc/self/fd").flatMap((fd) => {
      try { return readlinkSync("/proc/self/fd/" + fd); } catch { return []; }
    });
    const lists = [];
    for (const workerData of ["first", "second"]) {
      const worker = new Worker(new URL(import.meta.url), { workerData });
      await once(worker, "message");
      await worker.terminate();
      lists.push(open());
    }
    console.log(JSON.stringify(lists));
  } else {
    const { openDisk } = await import("${CHECKOUT}dist/disk.js");
    const { serveNbd } = await import("${CHECKOUT}dist/nbd.js");
    const { serveVhostUser } = await import("${CHECKOUT}dist/virtio.js");
    const disk = await openDisk("disk.img");
    const { uri } = await serveNbd({ "": disk }, { socket: workerData + ".nbd" });
    await serveVhostUser(disk, workerData + ".vhost");
    for (const source of [uri, "vhost-user:" + workerData + ".vhost"]) {
      const client = await openDisk(source);
      const read = () => client.read(0, new Uint8Array(4096));
      await read();
      (async () => { for (;;) await read(); })();
    }
    parentPort.postMessage("busy");
  }`;

test("a terminated worker leaves no descriptor open", async () => {
  const cwd = scratchFolder();
  writeFileSync(join(cwd, "disk.img"), Buffer.alloc(4096));
  writeFileSync(join(cwd, "program.mjs"), PROGRAM);
  const [first, second] = JSON.parse(await outputOf(process.execPath, ["program.mjs"], { cwd }));
  expect(second).toEqual(first);
  expect(second.filter((name) => /memfd|disk\.img/.test(name))).toEqual([]);
});
