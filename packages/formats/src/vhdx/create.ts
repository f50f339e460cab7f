import { type Disk, roundUp } from "@guestio/disk";
import { checkOptions, invalidArgument } from "@guestio/errors";
import { u32le, u64le } from "@guestio/layout";
import { ImageFile } from "../image-file.ts";
import { checkImageSize } from "../image-size.ts";
import { blockCountOf, entryOffsetOf, MAX_BLOCKS, markPresent, tableLengthOf } from "./block-table.ts";
import {
  durably,
  FILE_SIGNATURE,
  HEADER_OFFSETS,
  headerLayout,
  MiB,
  NO_GUID,
  newGuid,
  withChecksum,
} from "./header.ts";
import { PAGE_SIZE } from "./log-entry.ts";
import {
  ItemId,
  isBlockSize,
  itemLayout,
  itemTableLayout,
  MAX_SIZE,
  parametersLayout,
  REGION_TABLE_OFFSETS,
  RegionId,
  regionLayout,
  regionTableLayout,
  SECTOR_SIZES,
  TABLE_SIZE,
} from "./metadata.ts";

const LOG_OFFSET = MiB;
const METADATA_OFFSET = 2 * MiB;
const BAT_OFFSET = 3 * MiB;

export interface CreateVhdxOptions {
  /** In bytes, a multiple of the sector size. */
  readonly size: number;
  /** The default is `"dynamic"`, which grows as it is written. */
  readonly type?: "dynamic" | "fixed" | undefined;
  /** A power of two from 1 MiB to 256 MiB. The default is 32 MiB, as in Hyper-V. */
  readonly blockSize?: number | undefined;
  /** 512, the default, or 4096. */
  readonly sectorSize?: number | undefined;
}

interface Settings {
  readonly size: number;
  readonly isFixed: boolean;
  readonly blockSize: number;
  readonly sectorSize: number;
}

function settingsOf(options: CreateVhdxOptions): Settings {
  checkOptions("createVhdx", options, ["size", "type", "blockSize", "sectorSize"]);
  const { size, type = "dynamic", blockSize = 32 * MiB, sectorSize = 512 } = options;
  const refusal = (problem: string) => invalidArgument(`VHDX: ${problem}`);
  if (type !== "dynamic" && type !== "fixed") throw refusal(`the type must be dynamic or fixed, not ${type}`);
  if (!isBlockSize(blockSize))
    throw refusal(`the block size must be a power of two from 1 to 256 MiB, not ${blockSize}`);
  if (!SECTOR_SIZES.includes(sectorSize)) throw refusal(`the sector size must be 512 or 4096, not ${sectorSize}`);
  checkImageSize(`a VHDX in blocks of ${blockSize / MiB} MiB`, size, Math.min(MAX_SIZE, MAX_BLOCKS * blockSize));
  if (size === 0 || size % sectorSize !== 0) {
    throw refusal(`the size must be one or more sectors of ${sectorSize} bytes, not ${size} bytes`);
  }
  return { size, isFixed: type === "fixed", blockSize, sectorSize };
}

/** Writes an empty VHDX image into `file`, over whatever it holds, and leaves `file` open. */
export async function createVhdx(file: Disk, options: CreateVhdxOptions): Promise<void> {
  const settings = settingsOf(options);
  const batLength = roundUp(tableLengthOf(settings), MiB);
  const firstBlock = BAT_OFFSET + batLength;
  const length = firstBlock + (settings.isFixed ? blockCountOf(settings) * settings.blockSize : 0);

  const image = ImageFile.on(file);
  await image.shrinkTo(length);
  await durably(image, async () => {
    await image.clear([{ offset: 0, length }]);
    for (const [index, header] of encodeHeaders().entries())
      await image.writeBytes(HEADER_OFFSETS[index as 0 | 1], header);
    for (const offset of REGION_TABLE_OFFSETS) await image.writeBytes(offset, encodeRegionTable(batLength));
    await image.writeBytes(METADATA_OFFSET, encodeMetadata(settings));
    if (settings.isFixed) await image.writeBytes(BAT_OFFSET, encodeFullTable(settings, firstBlock));
    await image.writeBytes(
      0,
      Buffer.concat([Buffer.from(FILE_SIGNATURE), Buffer.from("guestio", "utf16le")], PAGE_SIZE),
    );
  });
}

function encodeHeaders(): Uint8Array[] {
  const guids = { fileWriteGuid: newGuid(), dataWriteGuid: newGuid(), logGuid: NO_GUID };
  const log = { logVersion: 0, logLength: MiB, logOffset: BigInt(LOG_OFFSET) };
  return [1n, 2n].map((sequence) =>
    withChecksum(headerLayout.encode({ signature: "head", checksum: 0, sequence, version: 1, ...guids, ...log })),
  );
}

function encodeRegionTable(batLength: number): Uint8Array {
  const parts = [
    regionTableLayout.encode({ signature: "regi", checksum: 0, count: 2 }),
    regionLayout.encode({ id: RegionId.BAT, offset: BigInt(BAT_OFFSET), length: batLength, isRequired: true }),
    regionLayout.encode({ id: RegionId.metadata, offset: BigInt(METADATA_OFFSET), length: MiB, isRequired: true }),
  ];
  return withChecksum(Buffer.concat(parts, TABLE_SIZE));
}

function encodeMetadata({ size, isFixed, blockSize, sectorSize }: Settings): Uint8Array {
  const items = [
    [ItemId.parameters, parametersLayout.encode({ blockSize, keepsBlocks: isFixed, hasParent: false })],
    [ItemId.size, u64le.encode(BigInt(size))],
    [ItemId.diskId, newGuid()],
    [ItemId.sectorSize, u32le.encode(sectorSize)],
    [ItemId.physicalSectorSize, u32le.encode(4096)],
  ] as const;
  const region = new Uint8Array(TABLE_SIZE + PAGE_SIZE);
  itemTableLayout.encode({ signature: "metadata", count: items.length }, region);
  let offset = TABLE_SIZE;
  for (const [index, [id, value]] of items.entries()) {
    const flags = { isUsers: false, isOfDisk: id !== ItemId.parameters, isRequired: true };
    itemLayout.encode(
      { id, offset, length: value.length, ...flags },
      region,
      itemTableLayout.size + index * itemLayout.size,
    );
    region.set(value, offset);
    offset += value.length;
  }
  return region;
}

function encodeFullTable(settings: Settings, firstBlock: number): Uint8Array {
  const table = new Uint8Array(tableLengthOf(settings));
  for (let block = 0; block < blockCountOf(settings); block++) {
    markPresent(table, entryOffsetOf(settings, block), firstBlock + block * settings.blockSize);
  }
  return table;
}
