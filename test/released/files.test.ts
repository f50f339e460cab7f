// Opens what guestio 0.1.0 wrote. The files in 0.1.0/ came from that version itself, and are never made again.
import { deepStrictEqual } from "node:assert";
import { readFileSync, writeFileSync } from "node:fs";
import { gunzipSync } from "node:zlib";
import { expect, onTestFinished, test } from "vitest";
import { ManualClock, SystemClock } from "../../entries/clock.ts";
import { Disk, openDisk } from "../../entries/disk.ts";
import { SharedMemory } from "../../entries/guestmem.ts";
import { serveVhostUser } from "../../entries/virtio.ts";
import { inFlightDescription } from "../../packages/virtio/src/vhost-user/protocol.ts";
import { pattern } from "../../packages/virtio/test/support/recording-disk.ts";
import { FORMATS, header, READ } from "../../packages/virtio/test/support/test-driver.ts";
import { startServer, TestVmm } from "../../packages/virtio/test/support/test-front-end.ts";
import { guestio } from "../support/run.ts";
import { scratchFile } from "../support/scratch.ts";

const stored = (name) => readFileSync(new URL(`0.1.0/${name}`, import.meta.url));

function fileOf(bytes) {
  const path = scratchFile();
  writeFileSync(path, bytes);
  return path;
}

test("an overlay file shows its two writes and its zeroes over the base, and takes more", async () => {
  const expected = Buffer.alloc(2 ** 18, 1);
  const [base, changes] = [fileOf(expected), fileOf(gunzipSync(stored("overlay.gz")))];
  expected.fill(2, 512, 1536);
  expected.fill(0, 2 ** 16, 2 ** 16 + 8192);
  expected.fill(3, 2 ** 17, 2 ** 17 + 2 ** 16);
  for (const offset of [4096, 8192]) {
    await using disk = await openDisk(base, { layers: [`overlay:file=${changes}`] });
    const found = Buffer.alloc(disk.size);
    await disk.read(0, found);
    deepStrictEqual(found, expected);
    await disk.write(offset, Buffer.alloc(512, 4));
    expected.fill(4, offset, offset + 512);
  }
});

test("a clock that was set to the moon landing at the start of 2026 has gone on from there", () => {
  const clock = new SystemClock({ host: new ManualClock({ time: Date.parse("2026-01-02T00:00:00Z") }) });
  clock.restore(stored("clock-state").toString());
  expect(clock.getTime()).toBe(Date.parse("1969-07-21T20:17:00Z"));
});

test("blocks that bench wrote verify, and a changed one does not", async () => {
  const blocks = stored("verify-blocks");
  const verify = () =>
    guestio(["bench", ..."--name=v --bs=1k --rw=read --verify=crc32c --filename".split(" "), fileOf(blocks)]);
  expect(await verify()).toMatchObject({ status: 0, stderr: "" });
  blocks[3000] ^= 1;
  expect(await verify()).toMatchObject({ status: 1, stderr: expect.stringContaining("block at offset 2048") });
});

/** A guest that has read sectors 0 to 3 on its second queue, from a server that answers only the odd ones. */
async function guestOfStuckServer(features) {
  const held = [];
  const submit = ({ offset }) => (offset % 1024 === 0 ? new Promise((release) => held.push(release)) : undefined);
  const socket = scratchFile("socket");
  const server = await serveVhostUser(
    new Disk({ geometry: { size: 4096, sectorSize: 512 }, submit, close() {} }),
    socket,
  );
  onTestFinished(() => {
    for (const release of held) release();
    return server.close();
  });
  const vmm = await new TestVmm(features).connect(socket);
  await vmm.shareInFlightArea();
  const driver = await vmm.startRing(1);
  const chains = [0, 1, 2, 3].map((sector) => driver.send([header(READ, sector)], [512, 1]));
  for (const sector of [1, 3]) await driver.answerTo(chains[sector]);
  return { vmm, driver, chains };
}

test.each(FORMATS)("a guest with a %s ring goes on from the in-flight area that 0.1.0 left", async (name, features) => {
  const { vmm, driver, chains } = await guestOfStuckServer(features);
  const left = gunzipSync(stored(`in-flight-${name}.gz`));
  await using area = SharedMemory.memfd(left.length);
  area.pieces[0].bytes.set(left);
  const description = { ...inFlightDescription.decode(vmm.area.payload), size: BigInt(left.length) };
  vmm.area = { payload: inFlightDescription.encode(description), descriptors: [area.fd] };

  const { socket, store, log } = await startServer();
  await vmm.connect(socket);
  await vmm.shareInFlightArea();
  await vmm.startRing(1);
  expect(log).toEqual(["queue 1 resumes requests in flight: 2"]);
  for (const sector of [0, 2]) expect((await driver.answerTo(chains[sector])).data).toEqual(pattern(512, sector * 512));
  expect([store.requests.length, driver.collect().length]).toEqual([2, 4]);
});
