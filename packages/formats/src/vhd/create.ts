import { randomUUID } from "node:crypto";
import { type Disk, roundUp } from "@guestio/disk";
import { checkOptions, invalidArgument } from "@guestio/errors";
import { FOOTER_COOKIE, lastSectorOf } from "../detect.ts";
import { ImageFile } from "../image-file.ts";
import { checkImageSize } from "../image-size.ts";
import { SECTOR_SIZE } from "../units.ts";
import {
  checksumOf,
  DiskType,
  DYNAMIC_COOKIE,
  dynamicLayout,
  ENTRY_SIZE,
  footerLayout,
  MAX_GEOMETRY,
  MAX_SIZE,
} from "./headers.ts";

const BLOCK_SIZE = 2 * 2 ** 20;
const VERSION = 0x1_0000;
const NO_OFFSET = 2n ** 64n - 1n;
const EPOCH = Date.UTC(2000, 0);

export interface CreateVhdOptions {
  /** In bytes, a multiple of 512. Azure takes only whole MiB. */
  readonly size: number;
  /** The default is `"dynamic"`, which grows as it is written. Azure takes only `"fixed"`. */
  readonly type?: "dynamic" | "fixed" | undefined;
}

/** Writes an empty VHD image into `file`, over whatever it holds, and leaves `file` open. */
export async function createVhd(file: Disk, options: CreateVhdOptions): Promise<void> {
  checkOptions("createVhd", options, ["size", "type"]);
  const { size, type = "dynamic" } = options;
  if (type !== "dynamic" && type !== "fixed")
    throw invalidArgument(`VHD: the type must be dynamic or fixed, not ${type}`);
  checkImageSize("VHD", size, MAX_SIZE);
  const footer = encodeFooter(size, type);
  const start = type === "dynamic" ? encodeDynamicStart(size, footer) : new Uint8Array();
  const length = (type === "dynamic" ? start.length : size) + SECTOR_SIZE;

  const image = ImageFile.on(file);
  await image.shrinkTo(length);
  await image.clear([{ offset: 0, length }]);
  await image.writeBytes(0, start);
  await image.writeBytes(lastSectorOf(image), footer);
  await image.flush();
}

function encodeFooter(size: number, type: "dynamic" | "fixed"): Uint8Array {
  const footer = footerLayout.encode({
    cookie: FOOTER_COOKIE,
    features: 2, // Reserved, and always set.
    version: VERSION,
    headerOffset: type === "dynamic" ? BigInt(SECTOR_SIZE) : NO_OFFSET,
    timestamp: Math.floor((Date.now() - EPOCH) / 1000) >>> 0,
    creator: "gsio",
    creatorVersion: VERSION,
    creatorHost: "Wi2k", // The specification knows only Windows and Macintosh.
    originalSize: BigInt(size),
    currentSize: BigInt(size),
    ...MAX_GEOMETRY,
    type: DiskType[type],
    checksum: 0,
    id: Buffer.from(randomUUID().replaceAll("-", ""), "hex"),
  });
  footerLayout.view(footer).checksum = checksumOf(footer, footerLayout.offsetOf("checksum"));
  return footer;
}

/** The footer's copy, the dynamic header, and a table without blocks. */
function encodeDynamicStart(size: number, footer: Uint8Array): Uint8Array {
  const tableOffset = SECTOR_SIZE + dynamicLayout.size;
  const tableEntries = Math.ceil(size / BLOCK_SIZE);
  const header = dynamicLayout.encode({
    cookie: DYNAMIC_COOKIE,
    nextOffset: NO_OFFSET,
    tableOffset: BigInt(tableOffset),
    version: VERSION,
    tableEntries,
    blockSize: BLOCK_SIZE,
    checksum: 0,
  });
  dynamicLayout.view(header).checksum = checksumOf(header, dynamicLayout.offsetOf("checksum"));
  const start = new Uint8Array(tableOffset + roundUp(tableEntries * ENTRY_SIZE, SECTOR_SIZE)).fill(0xff);
  start.set(footer);
  start.set(header, SECTOR_SIZE);
  return start;
}
