import { deepStrictEqual } from "node:assert";
import { randomBytes } from "node:crypto";
import { Parser } from "binary-parser";
import { struct, u8, u16le, u32le, u64le } from "guestio/layout";
import { type Benchmark, interleave, itemAt } from "./support/compare.ts";
import { BATCH, rateOf } from "./support/micro.ts";

const submission = struct("io_uring_sqe", {
  opcode: u8,
  flags: u8,
  priority: u16le,
  fd: u32le,
  offset: u64le,
  address: u64le,
  length: u32le,
  rwFlags: u32le,
  userData: u64le,
  bufferIndex: u16le,
  personality: u16le,
  fileIndex: u32le,
  address3: u64le,
  reserved: u64le,
});

const parser = new Parser()
  .uint8("opcode")
  .uint8("flags")
  .uint16le("priority")
  .uint32le("fd")
  .uint64le("offset")
  .uint64le("address")
  .uint32le("length")
  .uint32le("rwFlags")
  .uint64le("userData")
  .uint16le("bufferIndex")
  .uint16le("personality")
  .uint32le("fileIndex")
  .uint64le("address3")
  .uint64le("reserved");

// Several of each, taken in turn, or the compiler would lift the read out of the loop.
const entries = Array.from({ length: 16 }, () => randomBytes(submission.size));
const FIRST = itemAt(entries, 0);
const views = entries.map((bytes) => submission.view(bytes));
const dataViews = entries.map((bytes) => new DataView(bytes.buffer, bytes.byteOffset, bytes.length));
const decoded: unknown[] = entries.map(() => undefined);

type View = (typeof views)[number];

// The loops cast, as a check of the index would be measured too.
function readViews() {
  let sum = 0;
  for (let index = 0; index < BATCH; index++) sum ^= (views[index & 15] as View).length;
  return sum;
}

function readDataViews() {
  let sum = 0;
  for (let index = 0; index < BATCH; index++) sum ^= (dataViews[index & 15] as DataView).getUint32(24, true);
  return sum;
}

function decodeAll() {
  for (let index = 0; index < BATCH; index++) decoded[index & 15] = submission.decode(entries[index & 15] as Buffer);
}

function parseAll() {
  for (let index = 0; index < BATCH; index++) decoded[index & 15] = parser.parse(entries[index & 15] as Buffer);
}

/** A program has many structs, and code that they share is slower for having seen them all. */
function useOtherStructs() {
  for (let count = 0; count < 20; count++) {
    const other = struct("other", { [`first${count}`]: u16le, [`second${count}`]: u32le, last: u64le });
    for (let index = 0; index < BATCH; index++) other.view(other.encode(other.decode(FIRST))).last++;
  }
}

function compare(ours: () => unknown, peerName: string, peer: () => unknown) {
  useOtherStructs();
  deepStrictEqual(submission.decode(FIRST), parser.parse(FIRST));
  deepStrictEqual(readViews(), readDataViews());
  return interleave(
    () => rateOf(ours),
    peerName,
    () => rateOf(peer),
    9,
  );
}

export const benchmarks: Benchmark[] = [
  {
    work: "layout: read a field of a view",
    unit: "reads/s",
    target: 0.5,
    measure: () => compare(readViews, "DataView by hand", readDataViews),
  },
  {
    work: "layout: decode 64 bytes",
    unit: "structs/s",
    target: 1,
    measure: () => compare(decodeAll, "binary-parser", parseAll),
  },
];
