import { buffer } from "node:stream/consumers";
import { DiskError } from "@guestio/disk";
import { describeVmdk, encodeVmdkStream, openVmdk } from "@guestio/formats";
import { mostly, noise, plain, upTo } from "@guestio/testing";
import fc from "fast-check";
import { awkwardNumber, type ValueOf } from "../values.ts";
import { cutShort, damage, damagesOf, sectorsCut } from "./damage.ts";
import { attempt, fileOf } from "./exercise.ts";
import { exerciseReadOnly, stateOf } from "./read-only.ts";

const SIZE = 160 * 1024;
const GRAIN_SIZE = 4096;
const TABLE_ENTRIES = 8;
const TABLES = SIZE / GRAIN_SIZE / TABLE_ENTRIES;

/** Structures, offsets and widths, from the specification. */
const FIELDS = {
  version: ["header", 4, 4],
  flags: ["header", 8, 4],
  capacity: ["header", 12, 8],
  grainSize: ["header", 20, 8],
  descriptor: ["header", 28, 8],
  descriptorSize: ["header", 36, 8],
  tableEntries: ["header", 44, 4],
  directory: ["header", 56, 8],
  compression: ["header", 77, 2],
  firstTable: ["directory", 0, 4],
  secondTable: ["directory", 4, 4],
  firstGrain: ["table", 0, 4],
  secondGrain: ["table", 4, 4],
  grainSector: ["grain", 0, 8],
  grainLength: ["grain", 8, 4],
  grainData: ["grain", 12, 8],
} as const;

const word = fc.oneof(
  awkwardNumber.map(String),
  fc.constantFrom(
    "",
    "RW",
    "NOACCESS",
    "FLAT",
    "SPARSE",
    "ZERO",
    "SESPARSE",
    '"flat"',
    '"sparse"',
    '"',
    "-1",
    "\n",
    "\0",
  ),
  fc.constantFrom('\nparentFileNameHint="sparse"\n', "\nparentCID=1\n", '\nencoding="utf-16le"\n', '\nencoding="x"\n'),
);

const cases = plain({
  isStream: fc.boolean(),
  /** With this, a descriptor joins a flat extent, zeroes and the sparse extent, after some of its words are replaced. */
  edits: fc.option(mostly(fc.constant([]), upTo(2, plain({ at: fc.nat(13), word }))), { nil: undefined, freq: 2 }),
  written: upTo(10, fc.oneof(fc.nat(3), fc.nat(SIZE / GRAIN_SIZE - 1)), 1),
  damages: damagesOf(FIELDS),
  sectorsCut,
});

/** The header, the directory and each table have a sector, and the grains follow in the order of their writes. */
function sparseExtent(contents: Uint8Array, written: readonly number[]) {
  const start = Buffer.alloc((2 + TABLES) * 512);
  start.write("KDMV");
  const values = { version: 1, flags: 4, capacity: SIZE / 512, grainSize: GRAIN_SIZE / 512, directory: 1 };
  for (const [field, value] of Object.entries({ ...values, tableEntries: TABLE_ENTRIES })) {
    start.writeUInt32LE(value, FIELDS[field as keyof typeof FIELDS][1]);
  }
  const grains = written.map((grain, index) => {
    const table = Math.floor(grain / TABLE_ENTRIES);
    start.writeUInt32LE(2 + table, 512 + 4 * table);
    start.writeUInt32LE((start.length + index * GRAIN_SIZE) / 512, (2 + table) * 512 + 4 * (grain % TABLE_ENTRIES));
    return contents.subarray(grain * GRAIN_SIZE, (grain + 1) * GRAIN_SIZE);
  });
  return {
    bytes: Buffer.concat([start, ...grains]),
    header: [0],
    directory: [512],
    table: [1024],
    grain: [start.length],
  };
}

async function streamExtent(contents: Uint8Array) {
  const bytes = await buffer(encodeVmdkStream(SIZE, [{ offset: 0, bytes: contents }]));
  const footer = bytes.length - 1024;
  const directory = 512 * bytes.readUInt32LE(footer + FIELDS.directory[1]);
  return {
    bytes,
    header: [0, footer],
    directory: [directory],
    table: [512 * bytes.readUInt32LE(directory)],
    grain: [65536],
  };
}

async function damagedExtent(contents: Uint8Array, description: ValueOf<typeof cases>) {
  const { bytes, ...starts } = description.isStream
    ? await streamExtent(contents)
    : sparseExtent(contents, description.written);
  const file = await fileOf(bytes);
  const pointers = [...Object.values(starts).flat(), bytes.length].map((offset) => BigInt(offset / 512));
  for (const { field, change } of description.damages) {
    const [structure, offset, width] = FIELDS[field];
    for (const start of starts[structure]) {
      await damage(file, { offset: start + offset, width, isLittleEndian: true }, change, pointers);
    }
  }
  await cutShort(file, description.sectorsCut);
  return file;
}

export default fc.asyncProperty(cases, async (description) => {
  const { edits, written, damages, sectorsCut } = description;
  const inExtent = new Uint8Array(SIZE);
  for (const grain of written) inExtent.set(noise(grain, GRAIN_SIZE), grain * GRAIN_SIZE);
  const extent = await damagedExtent(inExtent, description);

  const flat = noise(99, 2048);
  const words = `createType="custom" \nRW 3 FLAT "flat" 1 \nRW 2 ZERO \nRDONLY ${SIZE / 512} SPARSE "sparse" \n`.split(
    " ",
  );
  for (const { at, word } of edits ?? []) words[at] = word;
  const file = edits ? await fileOf(Buffer.from(words.join(" "))) : extent;
  const contents = edits ? Buffer.concat([flat.subarray(512), Buffer.alloc(1024), inExtent]) : inExtent;
  async function openExtent(name: string) {
    if (name !== "flat" && name !== "sparse") throw new DiskError("DISK_OPEN_FAILED", `${name}: there is no such file`);
    return name === "flat" ? fileOf(flat) : extent;
  }
  await attempt("describing it", describeVmdk(file));
  const opening = openVmdk(file, { openExtent, openBacking: () => fileOf(flat) });
  await exerciseReadOnly(opening, { contents, state: stateOf(damages.length + (edits?.length ?? 0), sectorsCut) });
});
