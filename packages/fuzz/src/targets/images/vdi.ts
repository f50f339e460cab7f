import { describeVdi, openVdi } from "@guestio/formats";
import { noise, plain, upTo } from "@guestio/testing";
import fc from "fast-check";
import { cutShort, damage, damagesOf, sectorsCut } from "./damage.ts";
import { attempt, fileOf } from "./exercise.ts";
import { exerciseReadOnly, stateOf } from "./read-only.ts";

const BLOCKS = 12;
const [MAP, DATA] = [512, 1024];

/** Offsets and widths, as in VirtualBox's header. */
const FIELDS = {
  version: [0x44, 4],
  type: [0x4c, 4],
  map: [0x154, 4],
  data: [0x158, 4],
  sectorSize: [0x168, 4],
  size: [0x170, 8],
  blockSize: [0x178, 4],
  blockExtra: [0x17c, 4],
  blocks: [0x180, 4],
  firstEntry: [MAP, 4],
  secondEntry: [MAP + 4, 4],
} as const;

const cases = plain({
  blockSize: fc.constantFrom(512, 8192),
  blockExtra: fc.constantFrom(0, 512),
  written: upTo(8, fc.nat(BLOCKS - 1)),
  damages: damagesOf(FIELDS),
  sectorsCut,
});

export default fc.asyncProperty(cases, async ({ blockSize, blockExtra, written, damages, sectorsCut }) => {
  const contents = new Uint8Array(BLOCKS * blockSize);
  const start = Buffer.alloc(DATA).fill(0xff, MAP);
  start.writeUInt32LE(0xbeda_107f, 0x40);
  const values = { version: 0x1_0001, type: 1, map: MAP, data: DATA, sectorSize: 512, size: contents.length };
  for (const [field, value] of Object.entries({ ...values, blockSize, blockExtra, blocks: BLOCKS })) {
    start.writeUInt32LE(value, FIELDS[field as keyof typeof FIELDS][0]);
  }
  const blocks = written.map((block, index) => {
    const stored = noise(index, blockExtra + blockSize);
    start.writeUInt32LE(index, MAP + 4 * block);
    contents.set(stored.subarray(blockExtra), block * blockSize);
    return stored;
  });
  const file = await fileOf(Buffer.concat([start, ...blocks]));
  for (const { field, change } of damages) {
    const [offset, width] = FIELDS[field];
    await damage(file, { offset, width, isLittleEndian: true }, change, [0, MAP, DATA, file.size].map(BigInt));
  }
  await cutShort(file, sectorsCut);
  await attempt("describing it", describeVdi(file));
  await exerciseReadOnly(openVdi(file), { contents, state: stateOf(damages.length, sectorsCut) });
});
