import type { Disk } from "@guestio/disk";
import { ImageFile } from "./image-file.ts";
import { readVdiHeader, type VdiHeader } from "./vdi/header.ts";
import { readAnyHeaders } from "./vhd/headers.ts";
import { examineVhdx } from "./vhdx/examine.ts";
import { readVmdkHeaders } from "./vmdk/header.ts";

export interface RawInfo {
  readonly format: "raw";
  readonly size: number;
  readonly sectorSize: number;
  /** Set if the disk starts with a LUKS header. It is raw all the same, and the `luks` layer shows its data. */
  readonly luksVersion: number | undefined;
}

export interface VhdInfo {
  readonly format: "vhd";
  readonly size: number;
  readonly vhdType: "dynamic" | "fixed" | "differencing";
  readonly blockSize: number | undefined;
}

export interface VhdxInfo {
  readonly format: "vhdx";
  readonly size: number;
  readonly vhdType: VhdInfo["vhdType"];
  readonly blockSize: number;
  readonly sectorSize: number;
  readonly physicalSectorSize: number;
  /** Its log is not empty: it is being written, or was not closed. */
  readonly dirty: boolean;
}

export interface VmdkInfo {
  readonly format: "vmdk";
  readonly size: number;
  /** As the descriptor has it, such as `monolithicSparse` or `streamOptimized`. */
  readonly vmdkType: string | undefined;
  /** Of an image that is one sparse file. */
  readonly grainSize: number | undefined;
  /** The other files that hold the data. */
  readonly extentFiles: readonly string[];
  readonly backingFile: string | undefined;
  readonly backingFormat: "vmdk" | undefined;
}

export interface VdiInfo {
  readonly format: "vdi";
  readonly size: number;
  readonly vdiType: VdiHeader["type"];
  readonly blockSize: number;
}

export async function describeVhd(disk: Disk): Promise<VhdInfo> {
  const { size, type, blocks } = await readAnyHeaders(ImageFile.on(disk));
  return { format: "vhd", size, vhdType: type, blockSize: blocks?.blockSize };
}

export async function describeVhdx(disk: Disk): Promise<VhdxInfo> {
  const { metadata, replay } = await examineVhdx(ImageFile.on(disk));
  const { size, type, blockSize, sectorSize, physicalSectorSize } = metadata;
  return {
    format: "vhdx",
    size,
    vhdType: type,
    blockSize,
    sectorSize,
    physicalSectorSize,
    dirty: replay !== undefined,
  };
}

export async function describeVmdk(disk: Disk): Promise<VmdkInfo> {
  const { size, descriptor, sparse } = await readVmdkHeaders(ImageFile.on(disk));
  const names = sparse ? [] : descriptor.extents.map(({ fileName }) => fileName);
  return {
    format: "vmdk",
    size,
    vmdkType: descriptor.createType,
    grainSize: sparse?.grainSize,
    extentFiles: [...new Set(names)].filter((name) => name !== ""),
    backingFile: descriptor.parent?.name,
    backingFormat: descriptor.parent && "vmdk",
  };
}

export async function describeVdi(disk: Disk): Promise<VdiInfo> {
  const { size, type, blockSize } = await readVdiHeader(ImageFile.on(disk));
  return { format: "vdi", size, vdiType: type, blockSize };
}
