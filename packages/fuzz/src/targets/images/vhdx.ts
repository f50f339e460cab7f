import { type Disk, ramDisk, withSectorSize } from "@guestio/disk";
import { checkVhdx, createVhdx, describeVhdx, openVhdx } from "@guestio/formats";
import { crc32c } from "@guestio/layout";
import { mostly, noise, plain, rarely } from "@guestio/testing";
import fc from "fast-check";
import type { ValueOf } from "../values.ts";
import { cutShort, damage, damagesOf, sectorsCut, writtenOffsets } from "./damage.ts";
import { exerciseImage, type Format } from "./exercise.ts";

const [KiB, MiB] = [2 ** 10, 2 ** 20];

const vhdx: Format = {
  open: async (file) => withSectorSize(await openVhdx(file, { keepOpen: true }), 512),
  check: (file) => checkVhdx(file),
  describe: describeVhdx,
};

/** Where the copies of each structure are in an image of ours, and how much of them a checksum covers. */
const STRUCTURES = {
  header: { starts: [64 * KiB, 128 * KiB], checked: 4 * KiB },
  regions: { starts: [192 * KiB, 256 * KiB], checked: 64 * KiB },
  entry: { starts: [MiB, 1.5 * MiB], checked: 8 * KiB },
  items: { starts: [2 * MiB], checked: 0 },
  values: { starts: [2 * MiB + 64 * KiB], checked: 0 },
  table: { starts: [3 * MiB], checked: 0 },
};

/** Structures, offsets and widths, from the specification. */
const FIELDS = {
  sequence: ["header", 8, 8],
  logLength: ["header", 68, 4],
  logOffset: ["header", 72, 8],
  regionCount: ["regions", 8, 4],
  tableOffset: ["regions", 32, 8],
  tableLength: ["regions", 40, 4],
  metadataOffset: ["regions", 64, 8],
  metadataLength: ["regions", 72, 4],
  entryLength: ["entry", 8, 4],
  tail: ["entry", 12, 4],
  descriptorCount: ["entry", 24, 4],
  flushedLength: ["entry", 48, 8],
  neededLength: ["entry", 56, 8],
  loggedOffset: ["entry", 80, 8],
  loggedBlock: ["entry", 72, 8],
  itemCount: ["items", 10, 2],
  itemOffset: ["items", 48, 4],
  itemLength: ["items", 52, 4],
  blockSize: ["values", 0, 4],
  flags: ["values", 4, 4],
  size: ["values", 8, 8],
  sectorSize: ["values", 32, 4],
  firstBlock: ["table", 0, 8],
  secondBlock: ["table", 8, 8],
  thirdBlock: ["table", 16, 8],
} as const;

const cases = plain({
  type: mostly(fc.constant("dynamic"), fc.constant("fixed")),
  sectorSize: mostly(fc.constant(512), fc.constant(4096)),
  writes: writtenOffsets,
  keepsLog: fc.boolean(),
  damages: damagesOf(FIELDS),
  sparesFirstCopies: rarely(),
  sectorsCut,
});

/** Without this, nearly all damage would stop at a checksum. */
async function renewChecksum(file: Disk, start: number, length: number): Promise<void> {
  const view = new DataView(new ArrayBuffer(length));
  await file.read(start, new Uint8Array(view.buffer));
  view.setUint32(4, 0);
  view.setUint32(4, ~crc32c(view, 0, length), true);
  await file.write(start, new Uint8Array(view.buffer));
}

async function makeVhdx(description: ValueOf<typeof cases>): Promise<Disk> {
  const { type, sectorSize } = description;
  const file = ramDisk(0);
  await createVhdx(file, { size: 4 * MiB + 64 * KiB, blockSize: MiB, type, sectorSize });
  const disk = await vhdx.open(file);
  for (const offset of description.writes) await disk.write(offset, noise(offset, 2048));
  if (!description.keepsLog) await disk.close();
  for (const { field, change } of description.damages) {
    const [structure, offset, width] = FIELDS[field];
    const { starts, checked } = STRUCTURES[structure];
    const state = field.endsWith("Block") ? 6 : 0;
    const pointers = [4, 5, 6, 3, 2, 1, 0, file.size / MiB].map((place) => BigInt(place * MiB + state));
    for (const start of description.sparesFirstCopies ? starts.slice(-1) : starts) {
      await damage(file, { offset: start + offset, width, isLittleEndian: true }, change, pointers);
      if (checked > 0) await renewChecksum(file, start, checked);
    }
  }
  await cutShort(file, description.sectorsCut);
  return file;
}

export default fc.asyncProperty(cases, async (description) =>
  exerciseImage(vhdx, await makeVhdx(description), [0, MiB, ...description.writes]),
);
