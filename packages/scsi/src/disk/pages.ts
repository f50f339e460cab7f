// What a disk says of itself: SBC-3, sections 6.5 and 6.6.
import { bits, field, flag, struct, u8, u16be, u32be, u64be } from "@guestio/layout";
import { MAX_TRANSFER, MAX_U32, type Medium } from "../blocks.ts";
import { bigEndian, join, sparse, zeroes } from "../bytes.ts";
import type { ModePage } from "../logical-unit.ts";
import type { WriteCache } from "./write-cache.ts";

/** What one UNMAP may ask for, in all of its ranges together. */
export const UNMAP_LIMITS = { blocks: 2 ** 20, ranges: 256 } as const;

export const isThin = ({ disk }: Medium) => disk.supports("discard");
const unmapsToZeroes = ({ disk }: Medium) => disk.afterDiscard === "zeroes";
/** The fields that hold it have room for no more. */
const blocksPerPhysical = ({ disk, blockSize }: Medium) =>
  Math.min(Math.max(disk.physicalSectorSize / blockSize, 1), 2 ** 15);

/** Section 5.16.2. */
const longCapacity = struct(
  "READ CAPACITY (16) data",
  {
    lastLba: u64be,
    blockSize: u32be,
    physicalExponent: field(u8, { offset: 13 }),
    isThin: flag(u8, 7),
    unmapsToZeroes: flag(u8, 6),
  },
  { size: 32 },
);

export const longCapacityOf = (medium: Medium) =>
  longCapacity.encode({
    lastLba: BigInt(medium.blocks - 1),
    blockSize: medium.blockSize,
    physicalExponent: Math.log2(blocksPerPhysical(medium)),
    isThin: isThin(medium),
    unmapsToZeroes: unmapsToZeroes(medium),
  });

// The offsets in these pages are four less than the standard's, which counts the header.

/** Section 6.6.3. */
const blockLimits = struct(
  "Block Limits",
  {
    writeSameNeedsCount: flag(u8, 0),
    transferGranularity: field(u16be, { offset: 2 }),
    maxTransfer: u32be,
    maxUnmapBlocks: field(u32be, { offset: 16 }),
    maxUnmapRanges: u32be,
    unmapGranularity: u32be,
    maxWriteSame: field(u64be, { offset: 32 }),
  },
  { size: 60 },
);

/** Section 6.6.4. */
const provisioning = struct(
  "Logical Block Provisioning",
  {
    hasUnmap: field(flag(u8, 7), { offset: 1 }),
    unmapsInWriteSame16: flag(u8, 6),
    unmapsInWriteSame10: flag(u8, 5),
    unmapsToZeroes: flag(u8, 2),
    type: field(bits(u8, 3), { offset: 2 }),
  },
  { size: 4 },
);
const Provisioning = { full: 0, thin: 2 } as const;

/** Section 6.6.2: a rotation rate of 1 is a medium that does not rotate. */
const CHARACTERISTICS = join(bigEndian(1, 2), zeroes(58));

export function vitalPagesOf(medium: Medium): [number, Uint8Array][] {
  const thin = isThin(medium);
  const maxBlocks = MAX_TRANSFER / medium.blockSize;
  const limits = blockLimits.encode({
    writeSameNeedsCount: true,
    transferGranularity: blocksPerPhysical(medium),
    maxTransfer: maxBlocks,
    maxUnmapBlocks: thin ? UNMAP_LIMITS.blocks : 0,
    maxUnmapRanges: thin ? UNMAP_LIMITS.ranges : 0,
    unmapGranularity: thin ? blocksPerPhysical(medium) : 0,
    maxWriteSame: BigInt(maxBlocks),
  });
  const unmapping = provisioning.encode({
    hasUnmap: thin,
    unmapsInWriteSame16: thin,
    unmapsInWriteSame10: thin,
    unmapsToZeroes: unmapsToZeroes(medium),
    type: thin ? Provisioning.thin : Provisioning.full,
  });
  return [
    [0xb0, limits],
    [0xb1, CHARACTERISTICS],
    [0xb2, unmapping],
  ];
}

const WRITE_PROTECTED = 0x80;
const HAS_DPO_AND_FUA = 0x10;

/** Section 6.5.1. */
export const modeFlagsOf = ({ disk }: Medium) => HAS_DPO_AND_FUA | (disk.readOnly ? WRITE_PROTECTED : 0);

/** Section 6.5.2. */
export function blockDescriptorOf({ blocks, blockSize }: Medium, isLong: boolean): Uint8Array {
  const count = isLong ? join(u64be.encode(BigInt(blocks)), zeroes(4)) : bigEndian(Math.min(blocks, MAX_U32), 4);
  return join(count, bigEndian(blockSize, 4));
}

const WRITE_CACHE_ENABLED = 0x04;
const CACHE_ON = sparse(18, { 0: WRITE_CACHE_ENABLED });

/** Section 6.5.8, with AWRE: a write heals a bad block. */
const ERROR_RECOVERY = { code: 0x01, current: sparse(10, { 0: 0x80 }) };
/** SPC-4, section 7.5.8, with GLTSD, as there are no logs to save, and with unrestricted reordering of commands. */
const CONTROL = { code: 0x0a, current: sparse(10, { 0: 0x02, 1: 0x10 }) };
/** Section 6.5.6, with DEXCPT: no failure is predicted. Windows asks for it. */
const INFORMATIONAL_EXCEPTIONS = { code: 0x1c, current: sparse(10, { 0: 0x08 }) };

export function modePagesOf(cache: WriteCache): ModePage[] {
  // Section 6.5.5.
  const caching: ModePage = {
    code: 0x08,
    current: cache.mode === "off" ? zeroes(CACHE_ON.length) : CACHE_ON,
    change: {
      mask: CACHE_ON,
      defaults: CACHE_ON,
      apply: (values, task) => cache.select(values[0] === WRITE_CACHE_ENABLED, task),
      onRead: () => cache.announce(),
    },
  };
  return [ERROR_RECOVERY, caching, CONTROL, INFORMATIONAL_EXCEPTIONS];
}
