import { deepStrictEqual } from "node:assert";
import { readFileSync, writeFileSync } from "node:fs";
import { dirname, join } from "node:path";
import { testWith } from "../../../test/support/peers.ts";
import { outputOf, run } from "../../../test/support/run.ts";
import { Disk, openFile, ramDisk } from "../../disk/src/index.ts";
import { openQcow2 } from "../src/index.ts";

export const KiB = 1024;
export const MiB = 1024 * KiB;
export const GiB = 1024 * MiB;

export const testWithQemu = testWith({ "qemu-img": "qemu-utils", "qemu-io": "qemu-utils" });

export const qemuImg = (...args) => outputOf("qemu-img", args.map(String));

export const qemuIo = (path, commands, format = "qcow2") =>
  outputOf("qemu-io", ["-t", "unsafe", "-f", format, ...commands.flatMap((command) => ["-c", command]), path]);

export async function qemuCheck(path) {
  const { stdout, stderr } = await run("qemu-img", ["check", "-f", "qcow2", "--output=json", path]);
  const { corruptions = 0, leaks = 0, "check-errors": failures } = JSON.parse(stdout || "{}");
  if (failures !== 0) throw new Error(`qemu-img could not check ${path}: ${stderr}`);
  return { corruptions, leaks };
}

/** What QEMU reads in an image. */
export async function qemuContents(path, format = "qcow2") {
  await qemuImg("convert", "-f", format, "-O", "raw", path, `${path}.raw`);
  return readFileSync(`${path}.raw`);
}

/** Bytes that compress well, and of which no two sectors are alike. */
export function pattern(length, tag = 0) {
  const bytes = Buffer.alloc(length);
  const words = new Uint32Array(bytes.buffer, bytes.byteOffset, length / 4);
  for (let sector = 0; sector < length / 512; sector++) {
    words.fill(((tag + 1) << 24) + sector, sector * 128, (sector + 1) * 128);
  }
  return bytes;
}

export async function contentsOf(disk, offset = 0, length = disk.size - offset) {
  const bytes = Buffer.alloc(length, 0xa5);
  await disk.read(offset, bytes);
  return bytes;
}

/** Names the first difference, where a diff of megabytes would take minutes. */
export function expectSame(found, expected) {
  if (Buffer.compare(found, expected) === 0) return;
  const offset = expected.findIndex((byte, index) => byte !== found[index]);
  deepStrictEqual(
    { length: found.length, offset, byte: found[offset] },
    { length: expected.length, offset, byte: expected[offset] },
  );
}

export async function diskOf(bytes, options = {}) {
  const disk = ramDisk(Math.ceil(bytes.length / 512) * 512, options);
  await disk.write(0, Buffer.concat([bytes], disk.size));
  return disk;
}

export const save = async (disk, path) => writeFileSync(path, await contentsOf(disk));

/** A view of `disk` whose requests pass through `intercept(request, forward)`. Closing it leaves `disk` open. */
export function intercepted(disk, intercept, { readOnly = false, resizable = true } = {}) {
  return new Disk({
    name: disk.name,
    get geometry() {
      return { ...disk.geometry, readOnly };
    },
    supports: ["discard", "writeZeroes", "extents", ...(resizable ? ["resize"] : [])],
    submit: (request) => intercept(request, () => disk.submit(request)),
    close() {},
  });
}

export const viewOf = (disk, options) => intercepted(disk, (_, forward) => forward(), options);

export async function openQcow2File(path, fileOptions = {}, options = {}) {
  const openBacking = ({ name, format }) =>
    (format === "raw" ? openFile : openQcow2File)(join(dirname(path), name), { readOnly: true });
  const file = await openFile(path, fileOptions);
  return openQcow2(file, { openBacking, ...options }).catch(async (error) => {
    await file.close();
    throw error;
  });
}

/** Makes random changes to a disk and to its flat model, several at a time. */
export async function scribble(disk, model, random, rounds = 12) {
  const lane = Math.floor(model.length / 512 / 4);
  for (let round = 0; round < rounds; round++) {
    const changes = [0, 1, 2, 3].map((index) => {
      const sectors = 1 + random.below(random.chance(0.6) ? 8 : lane / 2);
      const [offset, length] = [(index * lane + random.below(lane - sectors + 1)) * 512, sectors * 512];
      const bytes = random.chance(0.7) ? pattern(length, 1 + random.below(100)) : undefined;
      model.set(bytes ?? new Uint8Array(length), offset);
      return bytes
        ? disk.write(offset, bytes)
        : disk.writeZeroes(offset, length, { keepAllocated: random.chance(0.2) });
    });
    await Promise.all(changes);
    if (random.chance(0.2)) await disk.flush();
  }
}

/** The starts and ends of the parts of a disk that are not known to be zeroes. */
export const dataRangesOf = async (disk) =>
  (await disk.extents()).filter(({ zero }) => !zero).map(({ offset, length }) => [offset, offset + length]);
