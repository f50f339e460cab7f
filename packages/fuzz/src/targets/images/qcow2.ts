import { deflateRawSync } from "node:zlib";
import { type Disk, dirtyBitmapsOf, ramDisk } from "@guestio/disk";
import { checkQcow2, createQcow2, describeQcow2, openQcow2 } from "@guestio/formats";
import { expectSame, mostly, plain, rarely, upTo } from "@guestio/testing";
import fc from "fast-check";
import { bigEndian, type ValueOf } from "../values.ts";
import { change, cutShort, damage, type Field, readField, writeAll, writtenOffsets } from "./damage.ts";
import { attempt, exerciseImage, type Format, unalignedView } from "./exercise.ts";

/** A backing name is never opened: whatever it says, the image gets an empty disk. */
export const qcow2: Format = {
  open: (file) => openQcow2(file, { keepOpen: true, openBacking: async () => ramDisk(2 ** 16, { readOnly: true }) }),
  check: checkQcow2,
  describe: describeQcow2,
};

/** Offsets and widths, from the specification. */
const HEADER = {
  version: [4, 4],
  backingName: [8, 8],
  backingNameLength: [16, 4],
  clusterBits: [20, 4],
  size: [24, 8],
  encryption: [32, 4],
  l1Entries: [36, 4],
  l1: [40, 8],
  refcountTable: [48, 8],
  refcountClusters: [56, 4],
  snapshotCount: [60, 4],
  snapshots: [64, 8],
  incompatible: [72, 8],
  autoclear: [88, 8],
  refcountOrder: [96, 4],
  headerLength: [100, 4],
} as const;
const BITMAP_TABLES = ["bitmaps extension", "bitmap directory", "bitmap table"] as const;
const TABLES = ["extensions", "L1", "L2", "refcount table", "refcount block", ...BITMAP_TABLES] as const;
const OFFSET_MASK = 0x00ff_ffff_ffff_fe00n;
const [COPIED, COMPRESSED] = [1n << 63n, 1n << 62n];

const place = fc.oneof(
  fc.constantFrom(...(Object.keys(HEADER) as (keyof typeof HEADER)[])),
  plain({ table: fc.constantFrom(...TABLES), entry: mostly(fc.nat(2), fc.nat(16), 3) }),
);
const cases = plain({
  size: fc.constantFrom(2 ** 17, 2 ** 22),
  clusterSize: fc.constantFrom(512, 4096, 65536),
  refcountBits: fc.constantFrom(16, 1, 8, 64),
  isVersion2: rarely(),
  hasBacking: rarely(),
  writes: writtenOffsets,
  bitmaps: upTo(2, fc.constantFrom(512, 65536)),
  isCompressed: rarely(),
  damages: upTo(3, plain({ place, change })),
  sectorsCut: mostly(fc.constant(0), fc.nat(200), 8),
});

const fieldOf = ([offset, width]: readonly [number, number]): Field => ({ offset, width });

/** `bitmapsAt` is where the bitmaps extension has its data, if there is one. */
async function findTables(
  file: Disk,
  bitmapsAt: number,
): Promise<Record<(typeof TABLES)[number] | "data" | "end", number>> {
  const follow = async (offset: number) => Number((await readField(file, { offset, width: 8 })) & OFFSET_MASK);
  const [l1, refcounts] = [await follow(HEADER.l1[0]), await follow(HEADER.refcountTable[0])];
  const l2 = await follow(l1);
  const extensions = Number(await readField(file, fieldOf(HEADER.headerLength)));
  const data = l2 && (await follow(l2));
  const directory = bitmapsAt && (await follow(bitmapsAt + 16));
  return {
    extensions: Math.min(extensions, 112) || 72,
    L1: l1,
    L2: l2,
    "refcount table": refcounts,
    "refcount block": await follow(refcounts),
    data,
    end: file.size,
    "bitmaps extension": bitmapsAt,
    "bitmap directory": directory,
    "bitmap table": directory && (await follow(directory)),
  };
}

/** We write no compressed clusters, so the first cluster is made into one here, in the place that it has. */
async function compress(file: Disk, { L2, data }: { L2: number; data: number }, clusterSize: number): Promise<void> {
  if (data === 0) return;
  await unalignedView(file).write(data, deflateRawSync(Buffer.alloc(clusterSize, "compressed")));
  await unalignedView(file).write(L2, bigEndian(COMPRESSED | BigInt(data), 8));
}

export async function makeQcow2(description: ValueOf<typeof cases>): Promise<Disk> {
  const { size, clusterSize, refcountBits, isVersion2, hasBacking } = description;
  const file = ramDisk(0);
  const format = isVersion2 ? { version: 2 as const } : { refcountBits };
  await createQcow2(file, {
    size,
    clusterSize,
    ...format,
    backing: hasBacking ? { name: "base", format: "raw" } : undefined,
  });
  const disk = await qcow2.open(file);
  const bitmaps = await dirtyBitmapsOf(disk);
  for (const [index, granularity] of description.bitmaps.entries()) await bitmaps?.add(`b${index}`, { granularity });
  await writeAll(disk, description.writes);
  // It follows the header, the backing format's extension, and its own type and length.
  const tables = await findTables(file, bitmaps?.list().length ? 104 + (hasBacking ? 16 : 0) + 8 : 0);
  if (description.isCompressed) await compress(file, tables, clusterSize);
  for (const { place, change } of description.damages) {
    const isHeader = typeof place === "string";
    const field = isHeader ? fieldOf(HEADER[place]) : { offset: tables[place.table] + 8 * place.entry, width: 8 };
    const flag = !isHeader && (place.table === "L1" || place.table === "L2") ? COPIED : 0n;
    await damage(
      file,
      field,
      change,
      Object.values(tables).map((offset) => BigInt(offset) | flag),
    );
  }
  await cutShort(file, description.sectorsCut);
  return file;
}

/** A bitmap of a damaged image may be inconsistent. One that is not must have a new write once the image is reopened. */
async function exerciseBitmaps(file: Disk): Promise<void> {
  const disk = (await attempt("opening it for its bitmaps", qcow2.open(file)))?.result;
  if (!disk) return;
  const bitmaps = await dirtyBitmapsOf(disk);
  const listed = bitmaps?.list() ?? [];
  const recording = listed.filter(({ enabled, inconsistent }) => enabled && !inconsistent);
  const isSound = (await attempt("a check", checkQcow2(file)))?.result.errorCount === 0;
  for (const { name, inconsistent } of listed) {
    if (bitmaps && inconsistent) await attempt("removing a bitmap", bitmaps.remove(name));
  }
  const offset = Math.max(0, Math.min(2 ** 16 + 2 ** 14, disk.size - 512));
  const isWritten = await attempt("a write", disk.write(offset, new Uint8Array(Math.min(512, disk.size))));
  if (!(await attempt("closing it", disk.close())) || !isWritten || !isSound) return;
  expectSame("what a check finds after bitmaps were stored", (await checkQcow2(file)).errors, []);
  await using again = await qcow2.open(file);
  for (const { name } of recording) {
    const ranges = [...((await dirtyBitmapsOf(again))?.ranges(name, offset, 512) ?? [])];
    expectSame(`the bitmap ${name}`, ranges, [{ offset, length: 512 }]);
  }
}

export default fc.asyncProperty(cases, async (description) => {
  const file = await makeQcow2(description);
  await exerciseImage(qcow2, file, [...description.writes, 2 ** 15]);
  if (description.bitmaps.length > 0) await exerciseBitmaps(file);
});
