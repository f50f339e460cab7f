import { expect, onTestFinished } from "vitest";
import { openDisk, openForMigration } from "../../../entries/disk.ts";
import { printed, suspend } from "../../support/serve.ts";
import { cluster, contentsOf, exported, newImage, openForTest, rbd, startWriter, test } from "./support.ts";

const LOCKED = { code: "DISK_LOCKED" };
const locksOf = async (image) => JSON.parse(await rbd("lock", "ls", image, "--format=json"));
const sector = (value) => Buffer.alloc(512, value);

test("a writer keeps out other writers, Ceph's own too, and lets readers in", async () => {
  const image = await newImage();
  const writer = await openForTest(`rbd:${image}`);
  await writer.write(0, sector(1));
  const [{ address }] = await locksOf(image);
  await expect(openDisk(`rbd:${image}`)).rejects.toMatchObject({
    ...LOCKED,
    message: expect.stringContaining(address),
  });
  await expect(rbd("bench", image, "--io-type=write", "--io-total=4K", "--rbd-cache=false")).rejects.toThrow(
    /lock|Read-only/,
  );
  expect((await contentsOf(await openForTest(`rbd:${image}`, { readOnly: true })))[0]).toBe(1);
  await writer.write(0, sector(2));
  await writer.close();
  expect([await locksOf(image), (await rbd("image-meta", "list", image)).includes("guestio")]).toEqual([[], false]);
  expect((await contentsOf(await openForTest(`rbd:${image}`)))[0]).toBe(2);
});

test("a client that would hand over its lock, as QEMU does, is not asked to", async () => {
  const image = await newImage();
  const polite = await openForTest(`rbd:${image}`, { shared: true });
  await polite.write(0, sector(1));
  await expect(openDisk(`rbd:${image}`)).rejects.toMatchObject(LOCKED);
  await polite.write(0, sector(2));
  await polite.close();
  await rbd("lock", "add", image, "by-hand");
  await expect(openDisk(`rbd:${image}`)).rejects.toMatchObject(LOCKED);
});

test("an image that cannot be locked, or that turns on librbd's cache, is refused with a command that cures it", async () => {
  const image = await newImage("1M", "--image-feature", "layering");
  await rbd("config", "image", "set", image, "rbd_cache", "true");
  await openForTest(`rbd:${image}`, { readOnly: true });
  for (const cause of ["rbd_cache=true", "second writer"]) {
    const { message } = await openDisk(`rbd:${image}`).catch((error) => error);
    expect(message).toContain(cause);
    await rbd(...message.split("run: rbd ")[1].split(" "));
  }
  await (await openForTest(`rbd:${image}`)).write(0, sector(1));
});

test("a writer that was killed on this host is fenced and replaced, without a wait for its watch", async () => {
  const image = await newImage();
  // With the watch lasting an hour, the lock can only be had by knowing that its owner is dead.
  await watchTimeoutForTest(3600);
  const writer = await startWriter(`rbd:${image}`);
  const [{ address }] = await locksOf(image);
  await writer.stop("SIGKILL");
  const disk = await openForTest(`rbd:${image}:id=guest`);
  expect((await contentsOf(disk))[0]).toBe(1);
  expect(await cluster.run("ceph", "osd", "blocklist", "ls")).toContain(address);
});

async function watchTimeoutForTest(seconds) {
  const set = (value) => cluster.run("ceph", "daemon", "osd.0", "config", "set", "osd_client_watch_timeout", value);
  await set(`${seconds}`);
  onTestFinished(() => set("30"));
}

test("a writer that has gone silent loses the image, and cannot write when it wakes", async () => {
  const image = await newImage();
  await watchTimeoutForTest(6);
  const silent = await startWriter(`rbd:${image}:objecter_tick_interval=1`);
  await suspend(silent.child);
  const disk = await openForTest(`rbd:${image}:objecter_tick_interval=1:client_notify_timeout=1`);
  await disk.write(0, sector(3));
  silent.child.kill("SIGUSR2");
  silent.child.kill("SIGCONT");
  expect((await printed(silent, "stdout", /result: (.*)\n/))[1]).toContain("fenced");
  expect((await exported(image))[0]).toBe(3);
});

test("a fenced writer fails every request, also once it is off the blocklist", async () => {
  const image = await newImage();
  const disk = await openForTest(`rbd:${image}`);
  await disk.write(0, sector(1));
  const [{ id, locker, address }] = await locksOf(image);
  await rbd("lock", "rm", image, id, locker);
  const next = await openForTest(`rbd:${image}`);
  await next.write(0, sector(3));
  const fenced = { code: "DISK_IO", message: expect.stringContaining("fenced") };
  await expect(disk.write(0, sector(2))).rejects.toMatchObject(fenced);
  expect(disk.health.state).toBe("fenced");
  await cluster.run("ceph", "osd", "blocklist", "rm", address);
  for (const request of [() => disk.write(0, sector(2)), () => disk.flush(), () => disk.read(0, sector(0))]) {
    await expect(request()).rejects.toMatchObject(fenced);
  }
  await disk.close();
  expect((await contentsOf(next))[0]).toBe(3);
  expect(await locksOf(image)).toHaveLength(1);
});

test("a migration hands the lock over, and back", async () => {
  const source = `rbd:${await newImage()}`;
  let here = await openForMigration(source);
  let there = await openForMigration(source, { incoming: true });
  onTestFinished(() => Promise.all([here.disk.close(), there.disk.close()]));
  for (const value of [1, 2]) {
    await here.disk.write(0, sector(value));
    await expect(there.handOver.acquire()).rejects.toMatchObject(LOCKED);
    await here.handOver.release();
    await there.handOver.acquire();
    await expect(here.disk.write(0, sector(9))).rejects.toMatchObject(LOCKED);
    expect((await contentsOf(there.disk))[0]).toBe(value);
    [here, there] = [there, here];
  }
});
