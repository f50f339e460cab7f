// A backend tells one flush of a loss. Whoever makes that flush, every other user of the disk must hear of it too.
import { setImmediate } from "node:timers/promises";
import { describe, expect, onTestFinished, test } from "vitest";
import { backendOver, Disk, delay, openQcow2, slice, stripe, volatile } from "../entries/disk.ts";
import { openNbd } from "../entries/nbd.ts";
import { ScsiDisk } from "../entries/scsi.ts";
import { connectVhostUser, serveVhostUser, VirtioBlkDevice } from "../entries/virtio.ts";
import { ramDisk } from "../packages/disk/src/index.ts";
import { createQcow2 } from "../packages/formats/src/index.ts";
import { served } from "../packages/nbd/test/served.ts";
import { boot, flush as nvmeFlush } from "../packages/nvme/test/support.ts";
import { driverOf, SYNCHRONIZE } from "../packages/scsi/test/support.ts";
import { MmioDriver } from "../packages/virtio/test/support/register-driver.ts";
import { BLK_FLUSH, FLUSH, header, OK } from "../packages/virtio/test/support/test-driver.ts";
import { scratchFile } from "./support/scratch.ts";

/** After `lose`, the next flush fails. That happens once `until` has resolved. */
function losingDisk(supports = ["fua", "resize"]) {
  const stored = ramDisk(2 ** 20);
  const losses = [];
  async function submit(request) {
    const loss = request.kind === "flush" && losses.pop();
    if (!loss) return stored.submit(request);
    await loss.until;
    throw new Error("the cache was lost");
  }
  return { disk: new Disk(backendOver(stored, { supports, submit })), lose: (until) => losses.push({ until }) };
}

/** Gives a flush that says whether it succeeded. */
const flushOf = (disk) => () =>
  disk.flush().then(
    () => true,
    () => false,
  );

function closedLater(closable) {
  onTestFinished(() => closable.close());
  return closable;
}

async function servedByVhostUser(disk) {
  const socket = scratchFile("socket");
  return { socket, server: closedLater(await serveVhostUser(disk, socket)) };
}

const CALLERS = {
  "virtio-blk"(disk) {
    const driver = new MmioDriver(new VirtioBlkDevice(disk)).start(BLK_FLUSH);
    return async () => (await driver.request([header(FLUSH)])).status === OK;
  },
  async NVMe(disk) {
    const { io } = await boot(disk);
    return async () => (await io(nvmeFlush(1))) === 0;
  },
  SCSI(disk) {
    const { send } = driverOf(new ScsiDisk(disk));
    return async () => (await send(SYNCHRONIZE)) === "good";
  },
  NBD: async (disk) => flushOf(closedLater(await openNbd((await served(disk)).uri))),
  "vhost-user": async (disk) => flushOf(closedLater(await connectVhostUser((await servedByVhostUser(disk)).socket))),
  "a user's layer": (disk) => flushOf(new Disk(backendOver(disk, { submit: (request) => disk.submit(request) }))),
  "a layer without FUA": (disk) => flushOf(new Disk(backendOver(disk, { supports: [] }))),
  "virtio-blk on a layer": (disk) => CALLERS["virtio-blk"](delay(disk, { read: 1 })),
  slice: (disk) => flushOf(slice(disk, {})),
  stripe: (disk) => flushOf(stripe([disk])),
  volatile: (disk) => flushOf(volatile(disk)),
  async qcow2(disk) {
    await disk.resize(0);
    await createQcow2(disk, { size: 2 ** 20 });
    return flushOf(await openQcow2(disk));
  },
};

describe.each(Object.keys(CALLERS))("%s", (name) => {
  test.each([[["fua", "resize"]], [["resize"]]])(
    "and the host each hear once of a loss, on a disk with %j",
    async (supports) => {
      const { disk, lose } = losingDisk(supports);
      const callers = [flushOf(disk), await CALLERS[name](disk), await CALLERS["virtio-blk"](disk)];
      for (const _ of callers) {
        for (const flush of callers) expect(await flush()).toBe(true);
        lose();
        for (const flush of callers) expect(await flush()).toBe(false);
        callers.push(callers.shift());
      }
      for (const flush of callers) expect(await flush()).toBe(true);
    },
  );

  test("does not overtake a flush of the host's that is about to fail", async () => {
    const { disk, lose } = losingDisk();
    const flush = await CALLERS[name](disk);
    let fail;
    lose(new Promise((resolve) => (fail = resolve)));
    const outcomes = Promise.all([flushOf(disk)(), flush()]);
    for (let turn = 0; turn < 50; turn++) await setImmediate();
    fail();
    expect(await outcomes).toEqual([false, false]);
    expect([await flushOf(disk)(), await flush()]).toEqual([true, true]);
  });
});

test("a caller that comes after a loss is not told of it", async () => {
  const { disk, lose } = losingDisk();
  lose();
  expect(await flushOf(disk)()).toBe(false);
  for (const name of ["virtio-blk", "stripe"]) expect(await (await CALLERS[name](disk))()).toBe(true);
});

test("a vhost-user front end that reconnects hears of a loss that another export was told of", async () => {
  const { disk, lose } = losingDisk();
  const { socket, server } = await servedByVhostUser(disk);
  await (await connectVhostUser(socket)).close();
  await expect.poll(() => server.clients).toBe(0);
  lose();
  expect(await (await CALLERS.NBD(disk))()).toBe(false);
  const flush = flushOf(closedLater(await connectVhostUser(socket)));
  expect([await flush(), await flush()]).toEqual([false, true]);
});
