// Commands on blocks, and a model of what each must do, written from SBC-3.
import { mostly, noise, plain, rarely } from "@guestio/testing";
import fc from "fast-check";
import { awkwardNumber, bigEndian, kind, type ValueOf } from "../values.ts";
import type { Command } from "./initiator.ts";
import type { Medium } from "./medium.ts";

/** The operation codes for CDBs of 10 and of 16 bytes. */
const CODES = {
  write: [0x2a, 0x8a],
  read: [0x28, 0x88],
  unmap: [0x42, 0x42],
  writeSame: [0x41, 0x93],
  verify: [0x2f, 0x8f],
  synchronize: [0x35, 0x91],
} as const;
const [FUA, BYTE_CHECK] = [0x08, 0x02];

export const blockCommand = plain({
  kind: kind("blocks"),
  name: fc.constantFrom(...(Object.keys(CODES) as (keyof typeof CODES)[])),
  isLong: fc.boolean(),
  lba: mostly(fc.bigInt(0n, 26n), awkwardNumber),
  count: fc.nat(6),
  hasFua: fc.boolean(),
  /** Makes WRITE SAME write zeroes, and VERIFY compare with what is stored. */
  isPlain: fc.boolean(),
  /** How much longer the buffer is than the command needs. */
  slack: mostly(fc.constant(0), fc.constantFrom(-1, 1, 512), 3),
  fails: rarely(8),
});
type BlockCommand = ValueOf<typeof blockCommand>;

export interface Expected {
  readonly outcome: string;
  readonly transferred?: number;
  readonly dataIn?: Uint8Array;
  /** The part of the disk that has to be durable afterwards, whatever the cache mode. */
  readonly durable?: readonly [start: number, end: number];
}

const lbaOf = ({ lba, isLong, name }: BlockCommand) => (isLong || name === "unmap" ? lba : BigInt.asUintN(32, lba));

function cdbOf(command: BlockCommand): Uint8Array {
  const { name, isLong, count, hasFua } = command;
  if (name === "unmap") return Uint8Array.of(CODES.unmap[0], 0, 0, 0, 0, 0, 0, 0, 24);
  const flags = name === "verify" ? BYTE_CHECK : hasFua && (name === "read" || name === "write") ? FUA : 0;
  const range = isLong
    ? [bigEndian(lbaOf(command), 8), bigEndian(count, 4)]
    : [bigEndian(lbaOf(command), 4), bigEndian(count, 3)];
  return Buffer.concat([Uint8Array.of(CODES[name][isLong ? 1 : 0], flags), ...range]);
}

function dataOutOf(command: BlockCommand, stored: Uint8Array, blockSize: number): Uint8Array {
  const { name, count, isPlain } = command;
  if (name === "read" || name === "synchronize") return new Uint8Array();
  if (name === "writeSame") return isPlain ? new Uint8Array(blockSize) : noise(count + 2, blockSize);
  if (name !== "unmap")
    return name === "verify" && isPlain ? stored : noise(count + Number(command.isLong), count * blockSize);
  return Buffer.concat([Uint8Array.of(0, 22, 0, 16, 0, 0, 0, 0), bigEndian(command.lba, 8), bigEndian(count, 4)], 24);
}

/** Gives the command and what must come of it. It makes the command's change to `model`. */
export function planOf(command: BlockCommand, medium: Medium, model: Uint8Array): [Command, Expected] {
  const { name, count, slack } = command;
  const { blockSize } = medium;
  const [start, length] = [Number(lbaOf(command)) * blockSize, count * blockSize];
  const isInside = start + length <= model.length;
  const stored = isInside ? model.subarray(start, start + length) : new Uint8Array(length);
  const needed = dataOutOf(command, stored, blockSize);
  const dataOut = Buffer.concat([needed], needed.length && needed.length + slack);
  const room = name === "read" ? Math.max(length + slack, 0) : 0;
  const isShort = dataOut.length < needed.length || (name === "read" && room < length);

  function refusal(): string | undefined {
    if (name === "unmap" && !medium.isThin) return "5/20/00";
    if (medium.disk.readOnly && (name === "write" || name === "unmap" || name === "writeSame")) return "7/27/00";
    // The range of an UNMAP is in its data, so that has to come first.
    if (!isInside && !(name === "unmap" && isShort)) return "5/21/00";
    if (name === "writeSame" && count === 0) return "5/24/00";
    if (name === "writeSame" && slack !== 0) return "5/0e/03";
    if (isShort) return "overrun";
    if (command.fails && count > 0 && name !== "synchronize")
      return name === "read" || name === "verify" ? "3/11/00" : "3/0c/00";
    return name === "verify" && Buffer.compare(stored, needed) !== 0 ? "e/1d/00" : undefined;
  }

  function carryOut(): Expected {
    if (name === "read") return { outcome: "good", transferred: length, dataIn: stored };
    if (name === "synchronize") return { outcome: "good", durable: [0, model.length] };
    if (name === "unmap") stored.fill(0);
    else for (let at = 0; at < length; at += needed.length) stored.set(needed, at);
    const isDurable = name === "write" && command.hasFua;
    return { outcome: "good", transferred: needed.length, durable: [start, isDurable ? start + length : start] };
  }

  const outcome = refusal();
  return [{ lun: 0, cdb: cdbOf(command), dataOut, room }, outcome === undefined ? carryOut() : { outcome }];
}
