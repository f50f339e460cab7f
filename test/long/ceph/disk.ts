import { randomBytes } from "node:crypto";
import { expect } from "vitest";
import { createDisk, layersWith, openDisk, originsOf } from "../../../entries/disk.ts";
import { GuestMemory, PagedRange, RequestBuffers } from "../../../entries/guestmem.ts";
import { checkDisk } from "../../../entries/testing.ts";
import {
  contentsOf,
  exported,
  imported,
  MIB,
  md5,
  newImage,
  newName,
  openForTest,
  rbd,
  test,
  until,
} from "./support.ts";

const SMALL_OBJECTS = ":rbd_default_order=16";

test("an image conforms, for a user with Ceph's usual rights", { timeout: 600_000 }, async () => {
  let source;
  const open = () => {
    source = `rbd:${newName()}:id=guest${SMALL_OBJECTS}`;
    return createDisk(source, 2 * MIB);
  };
  await checkDisk(open, { contents: "zeroes", reopen: () => openDisk(source), requests: 200 });
});

test("a striped clone conforms, and so does its parent's snapshot", { timeout: 600_000 }, async () => {
  const contents = randomBytes(MIB).fill(0, MIB / 4, MIB / 2);
  const parent = await imported(contents, "--object-size", "64K");
  await rbd("snap", "create", `${parent}@base`);
  const open = async () => {
    const clone = newName();
    const layout = ["--stripe-unit", "16K", "--stripe-count", "3", "--rbd-default-clone-format", "2"];
    await rbd("clone", `${parent}@base`, clone, ...layout);
    return openDisk(`rbd:${clone}`);
  };
  await checkDisk(open, { contents, requests: 100 });
  await checkDisk(() => openDisk(`rbd:${parent}@base:id=reader`), { contents, requests: 50 });
});

test.each([
  ["with an object map", []],
  ["without one", ["--image-feature", "exclusive-lock"]],
])("extents %s show the objects that exist, far out too", async (_, flags) => {
  const disk = await openForTest(`rbd:${await newImage("5G", ...flags)}`);
  const base = 2 ** 32 - MIB;
  const dataIn = async (offset, length) =>
    (await disk.extents(offset, length)).filter(({ zero }) => !zero).map((run) => [run.offset - base, run.length]);
  await disk.write(base + 65536 + 512, randomBytes(512));
  await disk.write(base + 20 * MIB, randomBytes(131072));
  await disk.writeZeroes(base + 30 * MIB, 65536, { keepAllocated: true });
  expect(await dataIn(base, 32 * MIB)).toEqual([
    [65536, 65536],
    [20 * MIB, 131072],
    [30 * MIB, 65536],
  ]);
  expect(await dataIn(base + 65536 + 1024, MIB)).toEqual([[65536 + 1024, 65536 - 1024]]);
  await disk.discard(base + 20 * MIB, 65536);
  await disk.writeZeroes(base + 30 * MIB, 65536);
  expect(await dataIn(base + MIB, 31 * MIB)).toEqual([[20 * MIB + 65536, 65536]]);
});

test("one request can zero more than 4 GiB", async () => {
  const disk = await createDisk(`rbd:${newName()}`, 5 * 2 ** 30);
  const last = disk.size - 1024;
  await disk.write(last, Buffer.alloc(1024, 1));
  await disk.writeZeroes(0, last + 512);
  const read = Buffer.alloc(1024);
  await disk.read(last, read);
  await disk.close();
  expect(read).toEqual(Buffer.alloc(1024, 1).fill(0, 0, 512));
});

test("only memory that has no mapping is copied", async () => {
  const disk = await openForTest(`rbd:${await newImage()}`);
  const bytes = randomBytes(2 * MIB + 512);
  await disk.write(0, bytes);
  expect(disk.counters.bytesBounced).toBe(0);
  const stored = Buffer.alloc(bytes.length);
  const memory = GuestMemory.fromBacking("callbacks", {
    size: stored.length,
    read: (at, into) => into.set(stored.subarray(at, at + into.length)),
    write: (at, from) => stored.set(from, at),
  });
  const buffers = new RequestBuffers(memory, PagedRange.contiguous(0, stored.length), { writable: true });
  await disk.read(0, buffers);
  await disk.write(512, buffers);
  expect(disk.counters.bytesBounced).toBe(2 * bytes.length);
  expect(md5((await contentsOf(disk)).subarray(512, 512 + bytes.length))).toBe(md5(bytes));
});

test("an image that ends inside a sector is padded, and grows when that sector is written", async () => {
  const bytes = randomBytes(1000);
  const image = await imported(bytes);
  const disk = await openForTest(`rbd:${image}`);
  expect(await contentsOf(disk)).toEqual(Buffer.concat([bytes], 1024));
  await disk.writeZeroes(512, 512);
  expect(await exported(image)).toEqual(bytes.fill(0, 512));
  const whole = randomBytes(1024);
  await disk.write(0, whole);
  expect(await exported(image)).toEqual(whole);
});

test("a writer follows `rbd resize`, and fails requests on what was cut off", async () => {
  const image = await newImage("1M");
  const disk = await openForTest(`rbd:${image}`);
  await rbd("resize", image, "--size", "2M");
  await until(() => {
    disk.refreshSize();
    return disk.size === 2 * MIB;
  });
  await disk.write(MIB, Buffer.alloc(512, 1));
  await rbd("resize", image, "--size", "1M", "--allow-shrink");
  await expect(disk.read(MIB - 512, Buffer.alloc(1024))).rejects.toThrow(/made smaller/);
  await until(() => disk.write(MIB, Buffer.alloc(512)).catch(({ message }) => message.includes("made smaller")));
  await expect(disk.write(MIB - 512, Buffer.alloc(1024))).rejects.toThrow(/made smaller/);
});

test("a snapshot keeps what was written before it, in a namespace and under layers", async () => {
  await rbd("namespace", "create", "rbd/tenant");
  await (await createDisk("rbd:rbd/tenant/vm\\:1", MIB)).close();
  const disk = await openForTest("rbd:rbd/tenant/vm\\:1", { layers: ["slice:start=512"] });
  const [image] = layersWith(disk, "createSnapshot");
  await disk.write(0, Buffer.alloc(512, 1));
  await image.createSnapshot("monday");
  await disk.write(0, Buffer.alloc(512, 2));
  await expect(image.createSnapshot("monday")).rejects.toThrow(/"monday": it exists/);
  await expect(image.createSnapshot("a@b")).rejects.toMatchObject({ code: "INVALID_ARGUMENT" });
  expect((await exported("rbd/tenant/vm:1@monday"))[512]).toBe(1);

  const versionNow = async () => {
    await using snapshot = await openDisk("rbd:rbd/tenant/vm\\:1@monday");
    expect(snapshot.readOnly).toBe(true);
    return originsOf(snapshot)[0].version;
  };
  const first = await versionNow();
  expect(await versionNow()).toBe(first);
  await rbd("snap", "rm", "rbd/tenant/vm:1@monday");
  await image.createSnapshot("monday");
  expect(await versionNow()).not.toBe(first);
  expect(originsOf(disk)[0].version).toBeUndefined();
  await disk.close();
  await expect(image.createSnapshot("late")).rejects.toMatchObject({ code: "DISK_CLOSED" });
});
