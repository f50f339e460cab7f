// Section 5.15.
import { createHash } from "node:crypto";
import { hex } from "@guestio/errors";
import { field, struct, u8, u16le, u32le, u64le, utf8 } from "@guestio/layout";
import type { Command } from "../command.ts";
import { invalidField, refusal } from "../errors.ts";
import { ERROR_LOG_ENTRIES, Temperature } from "../health.ts";
import type { Namespace } from "../namespace.ts";
import {
  ALL_NAMESPACES,
  COMMAND_SHIFT,
  COMPLETION_SHIFT,
  MAX_TRANSFER_SHIFT,
  Status,
  SUBSYSTEM_VENDOR_ID,
  VENDOR_ID,
  VERSION,
} from "../protocol.ts";
import { SERIAL_LENGTH, type Subsystem } from "../subsystem.ts";
import { MAX_EVENT_REQUESTS } from "./events.ts";
import { EventBit } from "./features.ts";

/** It stays the same from release to release, so that a guest that has migrated sees no change. */
export const FIRMWARE_REVISION = "1.0".padEnd(8);
const MODEL = "guestio".padEnd(40);
const SIZE = 4096;

/** Section 5.15.1. */
const Cns = { namespace: 0, controller: 1, activeNamespaces: 2, descriptors: 3 } as const;
const UUID_DESCRIPTOR = 3;

/** Section 5.15.2.2, with its names for the fields. Those left out are zero. */
const controllerData = struct(
  "identify_controller",
  {
    vid: u16le,
    ssvid: u16le,
    sn: utf8(SERIAL_LENGTH),
    mn: utf8(40),
    fr: utf8(8),
    mdts: field(u8, { offset: 77 }),
    ver: field(u32le, { offset: 80 }),
    rtd3r: u32le,
    rtd3e: u32le,
    oaes: u32le,
    cntrltype: field(u8, { offset: 111 }),
    acl: field(u8, { offset: 258 }),
    aerl: u8,
    frmw: u8,
    lpa: u8,
    elpe: u8,
    wctemp: field(u16le, { offset: 266 }),
    cctemp: u16le,
    sqes: field(u8, { offset: 512 }),
    cqes: u8,
    nn: field(u32le, { offset: 516 }),
    oncs: u16le,
    vwc: field(u8, { offset: 525 }),
    subnqn: field(utf8(256), { offset: 768 }),
  },
  { size: SIZE },
);

/** Section 5.15.2.1. `lbads` is that of the only format. */
const namespaceData = struct(
  "identify_namespace",
  {
    nsze: u64le,
    ncap: u64le,
    nuse: u64le,
    nsfeat: u8,
    dlfeat: field(u8, { offset: 33 }),
    npwg: field(u16le, { offset: 64 }),
    npwa: u16le,
    npdg: u16le,
    npda: u16le,
    nows: u16le,
    nsattr: field(u8, { offset: 99 }),
    lbads: field(u8, { offset: 130 }),
  },
  { size: SIZE },
);

const IO_CONTROLLER = 1;
const Frmw = { readOnly: 1, oneSlot: 1 << 1 } as const;
const Lpa = { healthPerNamespace: 1, effects: 2, offsets: 4 } as const;
const Oncs = { datasetManagement: 1 << 2, writeZeroes: 1 << 3, featureSelect: 1 << 4 } as const;
const Vwc = { present: 1, flushesAllNamespaces: 3 << 1 } as const;
const Nsfeat = { preferredSizes: 1 << 4 } as const;
const Dlfeat = { readsZeroes: 1, zeroesDeallocate: 1 << 3 } as const;
/** How long a driver should wait for a shutdown, which flushes every disk. Linux waits no longer than this. */
const SHUTDOWN_MICROSECONDS = 60_000_000;
const RESUME_MICROSECONDS = 1000;

export function identify(subsystem: Subsystem, command: Command): Uint8Array {
  const cns = command.dword(10) & 0xff;
  const { namespaceId } = command;
  switch (cns) {
    case Cns.namespace:
      return describeNamespace(subsystem.namespace(namespaceId));
    case Cns.controller:
      return describeController(subsystem);
    case Cns.activeNamespaces:
      // Section 5.15.2.3.
      if (namespaceId >= ALL_NAMESPACES - 1)
        throw refusal(Status.invalidNamespace, `no ID follows ${hex(namespaceId)}`);
      return namespaceList(subsystem.namespaces.slice(namespaceId).map(({ id }) => id));
    case Cns.descriptors: {
      // Section 5.15.2.4.
      const uuid = uuidOf(subsystem, subsystem.namespace(namespaceId).id);
      return Buffer.concat([Uint8Array.of(UUID_DESCRIPTOR, uuid.length, 0, 0), uuid], SIZE);
    }
    default:
      throw invalidField(`Identify has no structure ${hex(cns)}`);
  }
}

export function namespaceList(ids: readonly number[]): Uint8Array {
  const list = Buffer.alloc(SIZE);
  for (const [index, id] of ids.entries()) list.writeUInt32LE(id, 4 * index);
  return list;
}

function describeController(subsystem: Subsystem): Uint8Array {
  const uuid = uuidOf(subsystem, 0).toString("hex");
  return controllerData.encode({
    vid: VENDOR_ID,
    ssvid: SUBSYSTEM_VENDOR_ID,
    sn: subsystem.serial.padEnd(SERIAL_LENGTH),
    mn: MODEL,
    fr: FIRMWARE_REVISION,
    mdts: MAX_TRANSFER_SHIFT,
    ver: VERSION,
    rtd3r: RESUME_MICROSECONDS,
    rtd3e: SHUTDOWN_MICROSECONDS,
    oaes: EventBit.namespaceChanged,
    cntrltype: IO_CONTROLLER,
    // These three limits count from 0. An abort ends at once, so its limit is never reached.
    acl: 3,
    aerl: MAX_EVENT_REQUESTS - 1,
    elpe: ERROR_LOG_ENTRIES - 1,
    frmw: Frmw.readOnly | Frmw.oneSlot,
    lpa: Lpa.healthPerNamespace | Lpa.effects | Lpa.offsets,
    wctemp: Temperature.warning,
    cctemp: Temperature.critical,
    // Each has the smallest size of an entry in one half, and the largest in the other.
    sqes: COMMAND_SHIFT * 0x11,
    cqes: COMPLETION_SHIFT * 0x11,
    nn: subsystem.namespaces.length,
    oncs: Oncs.datasetManagement | Oncs.writeZeroes | Oncs.featureSelect,
    vwc: Vwc.present | Vwc.flushesAllNamespaces,
    // Section 7.9.
    subnqn: `nqn.2014-08.org.nvmexpress:uuid:${uuid.replace(/^(.{8})(.{4})(.{4})(.{4})/, "$1-$2-$3-$4-")}`,
  });
}

function describeNamespace({ disk, blocks, blockSize }: Namespace): Uint8Array {
  const size = BigInt(blocks);
  // It counts from 0.
  const preferred = Math.min(Math.max(disk.physicalSectorSize / blockSize, 1), 2 ** 16) - 1;
  return namespaceData.encode({
    nsze: size,
    ncap: size,
    nuse: size,
    nsfeat: Nsfeat.preferredSizes,
    dlfeat: disk.afterDiscard === "zeroes" ? Dlfeat.readsZeroes | Dlfeat.zeroesDeallocate : 0,
    npwg: preferred,
    npwa: preferred,
    npdg: preferred,
    npda: preferred,
    nows: preferred,
    nsattr: Number(disk.readOnly),
    lbads: Math.log2(blockSize),
  });
}

/** A UUID of version 8 that depends only on the serial and a namespace's ID, or 0 for the subsystem. */
function uuidOf({ serial }: Subsystem, id: number): Buffer {
  const uuid = createHash("sha256").update(`guestio nvme ${id} ${serial}`).digest().subarray(0, 16);
  uuid.writeUInt8((uuid.readUInt8(6) & 0x0f) | 0x80, 6);
  uuid.writeUInt8((uuid.readUInt8(8) & 0x3f) | 0x80, 8);
  return uuid;
}
