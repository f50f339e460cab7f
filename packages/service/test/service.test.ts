import { existsSync, linkSync, renameSync, writeFileSync } from "node:fs";
import { Disk } from "@guestio/disk";
import { openDisk } from "@guestio/source";
import { expect, onTestFinished, test } from "vitest";
import { checkDisk } from "../../../entries/testing.ts";
import { scratchFolder } from "../../../test/support/scratch.ts";
import { FrozenView } from "../src/copies/frozen-view.ts";
import { withPathsFrom } from "../src/fields.ts";
import { hostFiles } from "../src/files/file-system.ts";
import { COPIES, Copy, LiveDisk, openImage, readServiceConfig, Server, startService } from "../src/index.ts";
import { Gate } from "../src/live/gate.ts";
import { Switch } from "../src/live/switch.ts";
import { BLOCK, contentOf, expectImage, MIB, site } from "./support.ts";

test("a disk that is being backed up, behind a gate, is a disk like any other", () =>
  checkDisk(
    async ({ unreliable }) => {
      const images = new Switch(unreliable(await openDisk("ram:1M")));
      const stopper = new AbortController();
      const options = { scratch: await openDisk("ram:1M"), beforeSaving() {}, signal: stopper.signal };
      images.watcher = new FrozenView(images.current, { ...options, stop: (reason) => stopper.abort(reason) });
      return new Gate(images.disk).disk;
    },
    { requests: 100 },
  ));

test("a scratch file that hangs fails the backup, and lets the guest go on", async () => {
  const source = await openDisk("ram:64M");
  await source.write(0, Buffer.alloc(source.size, 1));
  const scratch = new Disk({ geometry: source.geometry, submit: () => new Promise(() => {}), close() {} });
  const [images, stopper] = [new Switch(source), new AbortController()];
  const stop = (reason) => stopper.abort(reason);
  const view = new FrozenView(source, { scratch, beforeSaving() {}, signal: stopper.signal, stop });
  images.watcher = view;
  await images.disk.writeZeroes(0, source.size);
  await expect(view.disk.extents()).rejects.toThrow("scratch file took over");
});

test("a flush of ours that fails is still reported to the guest", async () => {
  const { at, serve } = await site("disk.img", MIB);
  const { service, client } = await serve({ layers: ["faults:io-error,on=flush,after=1,times=1"] });
  await client.write(0, Buffer.alloc(512));
  await expect(service.backup({ file: at("copy.img") })).rejects.toThrow("injected IO error");
  await expect(client.flush()).rejects.toThrow();
  await client.flush();
});

test("new limits replace those of a layer, and start the requests that waited", async () => {
  const { at, serve } = await site("disk.qcow2", MIB);
  const { service, client } = await serve({ layers: ["throttle:iops=0.05,burst-requests=0"] });
  const twoWrites = () => Promise.all([0, 512].map((offset) => client.write(offset, Buffer.alloc(512))));
  const isOneWaiting = () =>
    expect.poll(async () => (await service.status()).disks[0].inFlight, { timeout: 15_000 }).toBe(1);
  let writes = twoWrites();
  await isOneWaiting();
  await service.throttle({ limits: "iops=0.05,burst-requests=0" });
  await writes;
  writes = twoWrites();
  await isOneWaiting();
  await service.snapshot({ file: at("snap.qcow2") });
  await expect(service.throttle({ limits: "iosp=3" })).rejects.toThrow('did you mean "iops"');
  await isOneWaiting();
  await service.fault({ rule: "io-error,on=read" });
  await service.throttle({ limits: "off" });
  await writes;
  await twoWrites();
  await expect(client.read(0, Buffer.alloc(512))).rejects.toThrow();
  await expect(service.resize({ size: 512 })).rejects.toThrow("can only grow");
});

test("a server that stops does not wait for its limits", async () => {
  const { at, serve } = await site("disk.img", MIB);
  const { service, client } = await serve();
  await service.throttle({ limits: "iops=0.001,burst-requests=0" });
  const writes = Promise.all([0, 512].map((offset) => client.write(offset, Buffer.alloc(512, 7))));
  await expect
    .poll(async () => (await service.status()).disks[0])
    .toMatchObject({ inFlight: 1, counters: { writes: 1 } });
  await Promise.all([service.close(), writes]);
  expect((await contentOf(at("disk.img")))[1023]).toBe(7);
});

test("a server that takes a disk over finds it where the other has moved it", async () => {
  const { at, first } = await site("disk.qcow2", MIB);
  const settings = { source: at("disk.qcow2") };
  const open = (place) => openDisk(place.source, { format: place.format });
  const leaving = await LiveDisk.open({ files: hostFiles, settings, open });
  const arriving = await LiveDisk.open({ files: hostFiles, settings, open, preview: () => openDisk("ram:1M") });
  await expect(arriving.disk.read(0, Buffer.alloc(512))).rejects.toMatchObject({ code: "DISK_LOCKED" });
  (await run(leaving, "move", at("new.img"))).throwIfFailed();
  await leaving.disk.write(0, first.fill(5, 0, 512).subarray(0, 512));
  await leaving.release();
  await arriving.acquire();
  await arriving.disk.write(512, first.fill(6, 512, 1024).subarray(512, 1024));
  await arriving.disk.close();
  await expectImage(at("new.img"), first);
});

async function run(live, kind, file) {
  const work = await COPIES[kind]();
  const copy = new Copy(
    { id: 1, disk: "vm", kind, file },
    () => 0,
    (self) => work(live, { file }, self),
  );
  await copy.ended;
  return copy;
}

test.each(["snapshot", "move"])(
  "a %s that is cut off at any step leaves the latest disk to a restart",
  async (kind) => {
    const outcomes = new Set();
    for (let steps = 0, isCutOff = true; isCutOff; steps++) {
      const { at, first } = await site("disk.qcow2", 64 * BLOCK);
      const settings = { source: at("disk.qcow2") };
      let left = steps;
      // From some step on no name changes any more, which is all that a kill leaves different from a failure.
      const dying = Object.fromEntries(
        ["create", "writeText", "link", "rename", "remove"].map((step) => [
          step,
          async (...args) => (left-- > 0 ? hostFiles[step](...args) : Promise.reject(new Error("killed"))),
        ]),
      );
      const open = async (place) => (await openImage(hostFiles, place.source, "qcow2", {}))[0].disk;
      const live = await LiveDisk.open({ files: { ...hostFiles, ...dying, clone: undefined }, settings, open });
      await run(live, kind, at("new.qcow2"));
      isCutOff = left < 0;
      const latest = Buffer.from(first).fill(7, 0, 512);
      await live.disk.write(0, latest.subarray(0, 512));
      await live.disk.flush();
      await live.disk.close();

      const restarted = await LiveDisk.open({ files: hostFiles, settings, open });
      await restarted.disk.write(512, latest.fill(8, 512, 1024).subarray(512, 1024));
      await restarted.disk.close();
      await expectImage(restarted.place.source, latest);
      outcomes.add(existsSync(at("new.qcow2")));
      if (existsSync(at("new.qcow2"))) await expectImage(at("new.qcow2"), kind === "move" ? latest : first);
    }
    expect([...outcomes]).toEqual([false, true]);
  },
);

const RENAMES = ["snapshot", "move"].flatMap((kind) => [true, false].map((lands) => ({ kind, lands })));

test.each(RENAMES)("a $kind whose rename has an unknown outcome loses nothing (landed: $lands)", async (rename) => {
  const { at, first } = await site("disk.qcow2", 64 * BLOCK);
  const settings = { source: at("disk.qcow2") };
  let state = "before";
  const fail = () => Promise.reject(new Error("the file server is away"));
  const files = {
    ...hostFiles,
    clone: undefined,
    stat: (path) => (state === "away" ? fail() : hostFiles.stat(path)),
    async rename(from, to) {
      if (state === "back" || rename.lands) await hostFiles.rename(from, to);
      if (state === "back") return;
      state = "away";
      await fail();
    },
  };
  const open = async (place) => (await openImage(hostFiles, place.source, "qcow2", {}))[0].disk;
  const live = await LiveDisk.open({ files, settings, open });
  const copy = await run(live, rename.kind, at("new.qcow2"));
  expect(copy.status().error.message).toMatch(/not durable yet \(the file server is away\); keep/);
  const latest = Buffer.from(first).fill(7, 0, 512);
  await expect(live.disk.write(512, Buffer.alloc(512, 9))).rejects.toThrow("the file server is away");
  state = "back";
  await live.disk.write(0, latest.subarray(0, 512));
  await live.disk.close();

  const restarted = await LiveDisk.open({ files: hostFiles, settings, open });
  await restarted.disk.close();
  await expectImage(restarted.place.source, latest);
  await expectImage(at("new.qcow2"), rename.kind === "move" ? latest : first);
});

test("a note of a snapshot that names the disk itself, or another file, removes neither", async () => {
  const { at, first, serve } = await site("disk.qcow2", MIB);
  writeFileSync(at("other"), "kept");
  for (const snapshot of [at("disk.qcow2"), at("other")]) {
    writeFileSync(at("disk.qcow2.snapshotting"), JSON.stringify({ version: 1, snapshot }));
    await (await serve()).service.close();
    expect([existsSync(snapshot), existsSync(at("disk.qcow2.snapshotting"))]).toEqual([true, false]);
  }
  expect((await contentOf(at("disk.qcow2"))).equals(first)).toBe(true);
});

test("a snapshot never renames over a file that has taken the disk's name", async () => {
  const [{ at, first, serve }, other] = [await site("disk.qcow2", MIB), await site("disk.qcow2", 2 * MIB)];
  const { service } = await serve();
  renameSync(at("disk.qcow2"), at("renamed.qcow2"));
  linkSync(other.at("disk.qcow2"), at("disk.qcow2"));
  expect(await service.snapshot({ file: at("snap.qcow2") })).toMatchObject({ method: "copy" });
  await expectImage(at("snap.qcow2"), first);
  await expectImage(at("disk.qcow2"), other.first);
});

test("if one disk cannot be served, none is left open", async () => {
  const { at } = await site("disk.img", MIB);
  const disks = { good: { source: at("disk.img"), nbd: at("a") }, bad: { source: at("missing.img"), nbd: at("b") } };
  await expect(startService({ disks })).rejects.toThrow(/^disk bad: .*missing.img/);
  expect(existsSync(at("a"))).toBe(false);
  await (await openDisk(at("disk.img"))).close();
});

async function configOf(text) {
  const folder = scratchFolder();
  writeFileSync(`${folder}/disks.yaml`, text);
  return JSON.parse(JSON.stringify(await readServiceConfig(`${folder}/disks.yaml`)).replaceAll(folder, "HERE"));
}

test.each([
  ["nbds+unix:///?socket=a.sock&tls-psk-file=/keys", "nbds+unix:///?socket=/a%20%26%3A/a.sock&tls-psk-file=/keys"],
  ["nbds://host?tls-certificates=../pki", "nbds://host?tls-certificates=/a%20%26%3A/../pki"],
  ["rbd:p/i:conf=ceph.conf:keyring=/keys:id=me", "rbd:p/i:conf=/a &\\:/ceph.conf:keyring=/keys:id=me"],
])("the relative paths in %s start at the caller's folder", (source, expected) => {
  expect(withPathsFrom("/a &:", { source }, { source: "source" })).toEqual({ source: expected });
});

test("a configuration keeps texts as they were typed, and takes paths from its folder", async () => {
  const text = `\ufeffmetrics: 9100\r\ndisks:\r
  1: &base { source: a.img, nbd: 10809, serial: 007, socketMode: 0660, readOnly: True, queues: 2 }\r
  b: { <<: *base, source: "ram:1G", nbd: b.sock, layers: ["crypt:key-file=k,,1", "record:log", "delay:5ms"] }`;
  const base = { source: "HERE/a.img", nbd: "10809", serial: "007", socketMode: "0660", readOnly: true, queues: 2 };
  const layers = ["crypt:key-file=HERE/k,,1", "record:HERE/log", "delay:5ms"];
  expect(await configOf(text)).toEqual({
    metrics: "9100",
    disks: { 1: base, b: { ...base, source: "ram:1G", nbd: "HERE/b.sock", layers } },
  });
});

test.each([
  ["", /needs keys/],
  ["disk: {}", /did you mean "disks"/],
  ["disks: [{ source: a }]", /not be a list/],
  ["disks: { a: { source: a, vhost-user: s } }", /disk a: .*did you mean "vhostUser"/],
  ["disks: { a: { nbd: s } }", /disk a: source is missing/],
  ["disks: { a: { source: a, readOnly: maybe } }", /readOnly must be true or false/],
  ["disks:\n  a: { source: a }\n  a: { source: b }", /unique at line 3/],
])("the configuration %j is refused in one line", (text, problem) =>
  expect(configOf(text)).rejects.toMatchObject({ code: "INVALID_ARGUMENT", message: expect.stringMatching(problem) }),
);

test.each([true, false])(
  "an incoming server never gives its guest a file that was left (control: %s)",
  async (isControlled) => {
    const { at, serve } = await site("disk.qcow2", MIB);
    const { service, client } = await serve();
    const log = [];
    const disks = { vm: { source: at("disk.qcow2"), vhostUser: at("vhost.sock"), incoming: true } };
    const incoming = await Server.start({ disks, log: (line) => log.push(line) }, { isControlled });
    onTestFinished(() => incoming.close());
    await service.move({ file: at("new.img") });
    await client.write(0, Buffer.alloc(512, 3));
    await service.close();
    const guest = await openDisk(`vhost-user:${at("vhost.sock")}`);
    const seen = Buffer.alloc(512);
    const read = guest.read(0, seen);
    if (isControlled) {
      await read;
    } else {
      read.catch(() => {});
      await expect.poll(() => log.join(), { timeout: 60_000 }).toContain(`replaced it with ${at("new.img")}`);
      await incoming.close();
    }
    await guest.close();
    expect(seen[0]).toBe(isControlled ? 3 : 0);
  },
);
