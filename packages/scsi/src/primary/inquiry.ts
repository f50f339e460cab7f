// SPC-4, section 6.6.
import { createHash } from "node:crypto";
import { array, bytes, field, flag, struct, u8, u16be } from "@guestio/layout";
import { bigEndian, counted, join } from "../bytes.ts";
import type { Identity, LogicalUnit } from "../logical-unit.ts";
import { invalidField } from "../sense.ts";
import type { Task } from "../task.ts";

export const EVPD = 0x01;
const VENDOR = "GUESTIO";
/** Guests make the names of devices from the text fields, so none of them follows the package's version. */
const REVISION = "1.0";
const SPC_4 = 6;
const Standard = { sam5: 0x00a0, spc4: 0x0460 } as const;
/** HISUP, and the only response data format. */
const FORMAT = 0x12;

const standardData = struct(
  "standard INQUIRY data",
  {
    peripheral: u8,
    isRemovable: flag(u8, 7),
    version: field(u8, { offset: 2 }),
    format: u8,
    additionalLength: u8,
    queuesCommands: field(flag(u8, 1), { offset: 7 }),
    vendor: field(bytes(8), { offset: 8 }),
    product: bytes(16),
    revision: bytes(4),
    standards: field(array(u16be, 3), { offset: 58 }),
  },
  { size: 96 },
);

/** SPC-4, section 4.3.1: text is padded with spaces. */
const ascii = (text: string, length = text.length) => Buffer.from(text.padEnd(length), "ascii");

/** SPC-4, section 6.6.2. */
export function standardInquiry({ peripheral, isRemovable, product, commandSet }: Identity): Uint8Array {
  return standardData.encode({
    peripheral,
    isRemovable,
    version: SPC_4,
    format: FORMAT,
    additionalLength: standardData.size - 5,
    queuesCommands: true,
    vendor: ascii(VENDOR, 8),
    product: ascii(product, 16),
    revision: ascii(REVISION, 4),
    standards: [Standard.sam5, Standard.spc4, commandSet],
  });
}

const Page = { supported: 0x00, serial: 0x80, identification: 0x83 } as const;
const CodeSet = { binary: 1, ascii: 2 } as const;
const Designator = { vendorId: 1, naa: 3, relativePort: 4 } as const;
const OF_TARGET_PORT = 0x10;
/** It names no unit, and keeps the page from being empty, which tools take for damage. */
const ONLY_PORT = join(CodeSet.binary, OF_TARGET_PORT | Designator.relativePort, 0, counted(1, bigEndian(1, 4)));
const LOCALLY_ASSIGNED = 0x30;

/** SPC-4, section 7.8.6. A unit without a serial has no name, as any that we made up could be another disk's too. */
function designators(serial: string): Uint8Array {
  if (serial === "") return ONLY_PORT;
  const hash = createHash("sha256").update(serial).digest();
  const name = join(LOCALLY_ASSIGNED | (hash.readUInt8(0) & 0x0f), hash.subarray(1, 8));
  return join(
    join(CodeSet.binary, Designator.naa, 0, counted(1, name)),
    join(CodeSet.ascii, Designator.vendorId, 0, counted(1, ascii(VENDOR, 8), ascii(serial))),
    ONLY_PORT,
  );
}

export function inquiry(unit: LogicalUnit, task: Task): Uint8Array {
  const code = task.byte(2);
  if (!(task.flags & EVPD)) {
    // Section 6.6.1: only vital product data has pages.
    if (code !== 0) throw invalidField(2);
    return standardInquiry(unit.identity);
  }
  const pages = new Map([[Page.identification as number, designators(unit.serial)], ...unit.vitalPages()]);
  if (unit.serial !== "") pages.set(Page.serial, ascii(unit.serial));
  pages.set(Page.supported, Uint8Array.of(Page.supported, ...pages.keys()).sort());
  const page = pages.get(code);
  if (page === undefined) throw invalidField(2);
  return join(unit.identity.peripheral, code, counted(2, page));
}
