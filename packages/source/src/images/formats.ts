import type { Disk } from "@guestio/disk";
import { printable } from "@guestio/errors";
import {
  type BackingReference,
  type CheckReport,
  checkImageSize,
  createQcow2,
  type DiskPiece,
  describeQcow2,
  openQcow2,
  type Qcow2Info,
  type RawInfo,
  type VdiInfo,
  type VhdInfo,
  type VhdxInfo,
  type VmdkInfo,
} from "@guestio/formats";
import { luksVersionOf } from "@guestio/layers";
import { formatBytes } from "../size.ts";

/** What the header of an image says. */
export type FormatInfo = RawInfo | Qcow2Info | VhdInfo | VhdxInfo | VmdkInfo | VdiInfo;
export type ImageFormat = FormatInfo["format"];

/** The settings of a new image that only some formats have. */
export interface LayoutOptions {
  /** For qcow2: a power of two from 512 bytes to 2 MiB. The default is 64 KiB. */
  readonly clusterSize?: number | undefined;
  /** For qcow2: a power of two from 1 to 64. The default is 16. */
  readonly refcountBits?: number | undefined;
  /** The default is 3. */
  readonly qcow2Version?: 2 | 3 | undefined;
  /** For VHD and VHDX. The default is `"dynamic"`. */
  readonly vhdType?: "dynamic" | "fixed" | undefined;
  /** For VHDX: a power of two from 1 MiB to 256 MiB. The default is 32 MiB. */
  readonly blockSize?: number | undefined;
  /** For VHDX: 512, the default, or 4096. */
  readonly sectorSize?: number | undefined;
}

/** Opens the files that an image names, read-only and confined to its folder. */
interface ImageLinks {
  openBacking(backing: BackingReference): Promise<Disk>;
  openExtent(name: string): Promise<Disk>;
}

/** A line of a description for people. One without a value is left out. */
export type Detail = readonly [label: string, value: string | number | false | undefined];

interface Creation {
  /** The settings that it takes. */
  readonly options: readonly (keyof LayoutOptions | "backing")[];
  /** The least run of zeroes that is worth leaving out of a copy, in the default layout. */
  readonly holeSize: number;
  /** Turns an empty file into an empty image, and leaves the file open. */
  write(file: Disk, size: number, options: LayoutOptions, backing?: BackingReference): Promise<void>;
}

interface FormatEntry<Info extends FormatInfo = FormatInfo> {
  readonly extensions: readonly string[];
  /** What QEMU calls it, in `-f` and in an image's record of its backing file. We write the first. */
  readonly qemuNames: readonly [string, ...string[]];
  /** Shows the image in `file` as a disk, which closes `file`. On failure, `file` stays open. */
  open(file: Disk, links: ImageLinks): Promise<Disk>;
  /** Reads the header, and opens no other file. */
  describe(file: Disk): Promise<Info>;
  /** What `describe` found beyond the format and the size. */
  details(info: Info): Detail[];
  /** Its images open as read-only disks, whatever was asked for. */
  readonly isReadOnly?: true;
  readonly create?: Creation;
  /** Gives the bytes of a new image from first to last. `pieces` ascend, and what they leave out is zeroes. */
  encode?(size: number, pieces: AsyncIterable<DiskPiece>): AsyncIterable<Uint8Array>;
  check?(file: Disk, options: { readonly repair: boolean }): Promise<CheckReport>;
}

const others = () => import("./other-formats.ts");

const ENTRIES: { readonly [Info in FormatInfo as Info["format"]]: FormatEntry<Info> } = {
  raw: {
    extensions: [],
    qemuNames: ["raw", "file", "host_device"],
    open: async (file) => file,
    describe: async (file) => ({
      format: "raw",
      size: file.size,
      sectorSize: file.sectorSize,
      luksVersion: await luksVersionOf(file),
    }),
    details: (info) => [
      ["sector size", info.sectorSize],
      ["content", info.luksVersion && `LUKS${info.luksVersion}; open it with --layer luks:passphrase-file=FILE`],
    ],
    create: {
      options: [],
      holeSize: 4096,
      write(file, size) {
        checkImageSize("a raw image", size, Number.MAX_SAFE_INTEGER);
        return file.resize(size);
      },
    },
  },
  qcow2: {
    extensions: [".qcow2", ".qcow"],
    qemuNames: ["qcow2"],
    open: (file, { openBacking }) => openQcow2(file, { openBacking }),
    describe: describeQcow2,
    details: (info) => [
      ["version", info.version],
      ["cluster size", formatBytes(info.clusterSize)],
      ["refcount bits", info.refcountBits],
      ["compression", info.compression],
      ["subclusters", info.subclusters && "32 a cluster"],
      ["snapshots", info.snapshots],
      ["backing file", printable(info.backingFile ?? "")],
      ["backing format", printable(info.backingFormat ?? "")],
      ["data file", printable(info.dataFile ?? "")],
      ["encrypted", info.encrypted && "yes"],
      ["state", (info.corrupt && "corrupt") || (info.dirty && "dirty")],
    ],
    create: {
      options: ["backing", "clusterSize", "refcountBits", "qcow2Version"],
      holeSize: 65536,
      write: (file, size, { clusterSize, refcountBits, qcow2Version }, backing) =>
        createQcow2(file, { size, clusterSize, refcountBits, version: qcow2Version, backing }),
    },
    check: async (file, options) => (await others()).checkQcow2(file, options),
  },
  vhd: {
    extensions: [".vhd", ".vpc"],
    qemuNames: ["vpc"],
    open: async (file) => (await others()).openVhd(file),
    describe: async (file) => (await others()).describeVhd(file),
    details: (info) => [
      ["type", info.vhdType],
      ["block size", info.blockSize && formatBytes(info.blockSize)],
    ],
    create: {
      options: ["vhdType"],
      holeSize: 4096,
      write: async (file, size, { vhdType }) => (await others()).createVhd(file, { size, type: vhdType }),
    },
    check: async (file) => (await others()).checkVhd(file),
  },
  vhdx: {
    extensions: [".vhdx"],
    qemuNames: ["vhdx"],
    open: async (file) => (await others()).openVhdx(file),
    describe: async (file) => (await others()).describeVhdx(file),
    details: (info) => [
      ["type", info.vhdType],
      ["block size", formatBytes(info.blockSize)],
      ["sector size", `${info.sectorSize} (physical: ${info.physicalSectorSize})`],
      ["state", info.dirty && "its log is not empty"],
    ],
    create: {
      options: ["vhdType", "blockSize", "sectorSize"],
      holeSize: 4096,
      write: async (file, size, { vhdType, blockSize, sectorSize }) =>
        (await others()).createVhdx(file, { size, type: vhdType, blockSize, sectorSize }),
    },
    check: async (file, options) => (await others()).checkVhdx(file, options),
  },
  vmdk: {
    extensions: [".vmdk"],
    qemuNames: ["vmdk"],
    open: async (file, { openBacking, openExtent }) => (await others()).openVmdk(file, { openBacking, openExtent }),
    describe: async (file) => (await others()).describeVmdk(file),
    details: (info) => [
      ["type", printable(info.vmdkType ?? "")],
      ["grain size", info.grainSize && formatBytes(info.grainSize)],
      ...info.extentFiles.map((name): Detail => ["extent file", printable(name)]),
      ["backing file", printable(info.backingFile ?? "")],
    ],
    isReadOnly: true,
    async *encode(size, pieces) {
      yield* (await others()).encodeVmdkStream(size, pieces);
    },
  },
  vdi: {
    extensions: [".vdi"],
    qemuNames: ["vdi"],
    open: async (file) => (await others()).openVdi(file),
    describe: async (file) => (await others()).describeVdi(file),
    details: (info) => [
      ["type", info.vdiType],
      ["block size", formatBytes(info.blockSize)],
    ],
    isReadOnly: true,
  },
};

export const FORMATS = Object.keys(ENTRIES) as readonly ImageFormat[];

/** All that can be done with images of a format. */
export const formatEntry = (format: ImageFormat): FormatEntry => ENTRIES[format];
