import { type Disk, ramDisk } from "@guestio/disk";
import { checkVhd, createVhd, describeVhd, openVhd } from "@guestio/formats";
import { mostly, plain, rarely } from "@guestio/testing";
import fc from "fast-check";
import { bigEndian, type ValueOf } from "../values.ts";
import { cutShort, damage, damagesOf, readField, writeAll, writtenOffsets } from "./damage.ts";
import { exerciseImage, type Format, unalignedView } from "./exercise.ts";

export const vhd: Format = {
  open: (file) => openVhd(file, { keepOpen: true }),
  check: checkVhd,
  describe: describeVhd,
};

/** Structures, offsets and widths, from the specification. */
const FIELDS = {
  cookie: ["footer", 0, 8],
  header: ["footer", 16, 8],
  creator: ["footer", 28, 4],
  size: ["footer", 48, 8],
  geometry: ["footer", 56, 4],
  type: ["footer", 60, 4],
  table: ["header", 16, 8],
  tableEntries: ["header", 28, 4],
  blockSize: ["header", 32, 4],
  firstBlock: ["table", 0, 4],
  secondBlock: ["table", 4, 4],
  thirdBlock: ["table", 8, 4],
} as const;
const HEADER_OFFSET = 512;

const cases = plain({
  size: fc.constantFrom(2 ** 17, 5 * 2 ** 20),
  type: mostly(fc.constant("dynamic"), fc.constant("fixed")),
  writes: writtenOffsets,
  damages: damagesOf(FIELDS),
  sparesFirstFooter: rarely(),
  keepsOldChecksums: rarely(10),
  sectorsCut: mostly(fc.constant(0), fc.oneof(fc.nat(2), fc.nat(9000))),
});

/** Without this, nearly all damage would stop at a checksum. */
export async function renewChecksums(file: Disk): Promise<void> {
  const structures = [
    { offset: 0, length: 512, checksum: 64 },
    { offset: file.size - 512, length: 512, checksum: 64 },
    { offset: HEADER_OFFSET, length: 1024, checksum: 36 },
  ];
  for (const { offset, length, checksum } of structures) {
    if (offset < 0 || offset + length > file.size) continue;
    const bytes = new Uint8Array(length);
    await file.read(offset, bytes);
    const sum = bytes.fill(0, checksum, checksum + 4).reduce((sum, byte) => sum + byte);
    await unalignedView(file).write(offset + checksum, bigEndian(~sum, 4));
  }
}

async function makeVhd(description: ValueOf<typeof cases>): Promise<Disk> {
  const { size, type } = description;
  const file = ramDisk(0);
  await createVhd(file, { size, type });
  await writeAll(await vhd.open(file), description.writes);
  const table = type === "fixed" ? 0 : Number(await readField(file, { offset: HEADER_OFFSET + 16, width: 8 }));
  const last = file.size - 512;
  const starts = {
    footer: description.sparesFirstFooter ? [last] : [0, last],
    header: [HEADER_OFFSET],
    table: [table],
  };
  const firstBlock = 512 * Number(await readField(file, { offset: table, width: 4 }));
  const pointers = [0, HEADER_OFFSET, table, firstBlock, firstBlock + 512, last, last - 2 ** 21, last - 2 ** 21 - 512];
  for (const { field, change } of description.damages) {
    const [structure, offset, width] = FIELDS[field];
    const inUnits = pointers.map((pointer) => BigInt(structure === "table" ? pointer / 512 : pointer));
    for (const start of starts[structure]) await damage(file, { offset: start + offset, width }, change, inUnits);
  }
  if (!description.keepsOldChecksums) await renewChecksums(file);
  await cutShort(file, description.sectorsCut);
  return file;
}

export default fc.asyncProperty(cases, async (description) =>
  exerciseImage(vhd, await makeVhd(description), [...description.writes, 2 ** 22]),
);
