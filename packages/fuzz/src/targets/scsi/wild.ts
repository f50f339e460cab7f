// Commands that no driver would send: nearly right, so that they get past the first check.
import { mostly, plain, upTo } from "@guestio/testing";
import fc from "fast-check";
import { kind, type ValueOf } from "../values.ts";
import type { Command } from "./initiator.ts";

const CACHING_PAGE = `0812${"00".repeat(18)}`;
const UNMAP_LIST = `0026002000000000 ${"0000000000000003 00000002 00000000".repeat(2)}`;

/** A CDB, with "#" for each byte of its allocation length, and the parameter list that goes with it. */
const SEEDS = [
  ["12 00 00 ##"],
  ...["00", "80", "83", "b0", "b1", "b2"].map((page) => [`12 01 ${page} ##`]),
  ["03 00 0000 #"],
  ["1a 00 3f 00 #"],
  ["5a 10 3f ff 000000 ##"],
  ["a0 00 00 000000 ####"],
  ["a3 0c 80 28 0000 ####"],
  ["9e 10 0000000000000000 ####"],
  ["9e 12 0000000000000001 ####"],
  ["43 02 00 000000 01 ##"],
  ["46 00 0000 000000 ##"],
  ["4a 01 0000 10 0000 ##"],
  ["51 00 0000000000 ##"],
  ["52 01 00000001 00 ##"],
  ["ad 00 00000000 00 00 ##"],
  ["bd 00000000000000 ##"],
  ["25"],
  ["1b 00 0000 02"],
  ["1b 00 0000 03"],
  ["1e 000000 01"],
  ["08 000001 01"],
  ["a8 00 00000001 00000001"],
  ["be 00 00000001 000001 10"],
  ["15 10 0000 18", `00000000 ${CACHING_PAGE}`],
  ["55 10 0000000000 0024", `0000000000000008 00000000 00000200 ${CACHING_PAGE}`],
  ["42 00 00000000 00 0028", UNMAP_LIST],
  ["42 00 00000000 00 0020", UNMAP_LIST],
  ["93 08 0000000000000002 00000003", "ab".repeat(512)],
  ["ae 02 00000002 00000001", "cd".repeat(1024)],
  ["af 06 00000002 00000004", "ab".repeat(1024)],
] as [string, string?][];

/** The operation codes that may change a disk. */
const CHANGES = [0x0a, 0x2a, 0xaa, 0x8a, 0x2e, 0xae, 0x8e, 0x41, 0x93, 0x42];

const damage = (length: number) =>
  upTo(2, plain({ at: fc.nat(length - 1), value: fc.oneof(fc.nat(255), fc.constantFrom(0, 1, 2, 0x80, 0xff)) }));

export const wildCommand = plain({
  kind: kind("wild"),
  seed: fc.nat(SEEDS.length - 1),
  /** The disk, the drive, no unit, or another target. */
  lun: mostly(fc.nat(1), fc.constantFrom(2, 256), 10),
  allocationLength: fc.oneof(fc.nat(40), fc.constant(255)),
  room: fc.oneof(fc.constant(4096), fc.nat(40)),
  cdbDamage: damage(16),
  listDamage: damage(40),
});

const bytesOf = (text: string) => Buffer.from(text.replaceAll(" ", ""), "hex");

/** Gives the command, whether it may change the disk, and the most that it may return if that is known. */
export function wildOf(wild: ValueOf<typeof wildCommand>): { command: Command; mayChange: boolean; limit: number } {
  const [text, list] = SEEDS[wild.seed] as [string, string?];
  const withLength = text.replace(/#+/, ({ length }) => wild.allocationLength.toString(16).padStart(2 * length, "0"));
  const [cdb, dataOut] = [Buffer.concat([bytesOf(withLength)], 16), bytesOf(list ?? "")];
  for (const { at, value } of wild.cdbDamage) cdb[at] = value;
  for (const { at, value } of wild.listDamage) dataOut[at] = value;
  return {
    command: { lun: wild.lun, cdb, dataOut, room: list === undefined ? wild.room : 0 },
    mayChange: wild.lun === 0 && CHANGES.includes(cdb.readUInt8(0)),
    limit: text.includes("#") && wild.cdbDamage.length === 0 ? wild.allocationLength : Number.POSITIVE_INFINITY,
  };
}
