import { existsSync } from "node:fs";
import { open, realpath, rm } from "node:fs/promises";
import { basename, dirname, isAbsolute, join, relative } from "node:path";
import { type Disk, openFailure, openFile, syncFolderOf } from "@guestio/disk";
import { checkOptions, invalidArgument } from "@guestio/errors";
import { type BackingReference, checkImageSize, createQcow2, createVhd } from "@guestio/formats";
import { formatOfFile, openImage } from "../images.ts";
import { checkFormat, formatByName, type ImageFormat, isSupported, qemuNameOf } from "./format.ts";
import { atPath } from "./location.ts";

/** How a new image is laid out. */
export interface NewImageOptions {
  /** The default is what the extension says: `.qcow2`, `.vhd`, or else raw. */
  readonly format?: ImageFormat | undefined;
  /** For qcow2: a power of two from 512 bytes to 2 MiB. The default is 64 KiB. */
  readonly clusterSize?: number | undefined;
  /** For qcow2: a power of two from 1 to 64. The default is 16. */
  readonly refcountBits?: number | undefined;
  /** The default is 3. */
  readonly qcow2Version?: 2 | 3 | undefined;
  /** The default is `"dynamic"`. */
  readonly vhdType?: "dynamic" | "fixed" | undefined;
}

export interface CreateDiskOptions extends NewImageOptions {
  /** For qcow2: the path of an image that the new one shows until it is written, and that is never changed. */
  readonly backing?: string | undefined;
  /** The default is what the backing file's extension says. */
  readonly backingFormat?: ImageFormat | undefined;
  /** Follow the backing file's own backing names wherever they lead. The default is false. */
  readonly trustBacking?: boolean | undefined;
}

const FORMAT_OF_OPTION = {
  backing: ["qcow2", "a backing file"],
  clusterSize: ["qcow2", "a cluster size"],
  refcountBits: ["qcow2", "a refcount width"],
  qcow2Version: ["qcow2", "a qcow2 version"],
  vhdType: ["vhd", "a VHD type"],
} as const;

/** The format of an image that is to be made, after a check that it has all the settings that were given. */
export function formatOfNew(path: string, options: CreateDiskOptions): ImageFormat {
  checkFormat(options.format);
  const format = options.format ?? formatByName(path);
  if (!isSupported(format)) throw invalidArgument(`${path}: only raw, qcow2 and vhd images can be made, not ${format}`);
  for (const [option, [needed, what]] of Object.entries(FORMAT_OF_OPTION)) {
    if (options[option as keyof typeof FORMAT_OF_OPTION] === undefined || format === needed) continue;
    throw invalidArgument(`${path}: only a ${needed} image has ${what}, and this one would be ${format}`);
  }
  return format;
}

/** Turns an empty file into an empty image. */
export function writeEmptyImage(
  file: Disk,
  format: ImageFormat,
  size: number,
  { clusterSize, refcountBits, qcow2Version, vhdType }: NewImageOptions,
  backing?: BackingReference,
): Promise<void> {
  if (format === "qcow2") return createQcow2(file, { size, clusterSize, refcountBits, version: qcow2Version, backing });
  if (format === "vhd") return createVhd(file, { size, type: vhdType });
  checkImageSize("a raw image", size, Number.MAX_SAFE_INTEGER);
  return file.resize(size);
}

export async function createEmptyFile(path: string, name = path, mode?: number): Promise<void> {
  const handle = await open(path, "wx", mode).catch((error) => Promise.reject(openFailure(name, "create", error)));
  await handle.close();
}

/** Makes an empty image, and opens it. It never replaces a file. With a backing file, the size may be left to that. */
export async function createDisk(
  path: string,
  size: number | undefined,
  options: CreateDiskOptions = {},
): Promise<Disk> {
  checkOptions("createDisk", options, ["format", "backingFormat", "trustBacking", ...Object.keys(FORMAT_OF_OPTION)]);
  const format = formatOfNew(path, options);
  const base = options.backing === undefined ? undefined : await examineBase(path, options.backing, options);
  const finalSize = size ?? base?.size;
  if (finalSize === undefined) throw invalidArgument(`${path}: an image without a backing file needs a size`);

  await createEmptyFile(path);
  try {
    const file = await openFile(path);
    try {
      await writeEmptyImage(file, format, finalSize, options, base?.reference);
      await file.flush();
    } finally {
      await file.close();
    }
    await syncFolderOf(path);
    // The caller chose the backing file, and the rest of the chain has just been checked.
    return await openImage(path, { format, trustBacking: true });
  } catch (error) {
    await rm(path, { force: true });
    throw error;
  }
}

async function examineBase(path: string, backing: string, { backingFormat, trustBacking }: CreateDiskOptions) {
  const { found, name } = await findBase(path, backing);
  const format = await formatOfFile(found, { format: backingFormat });
  const base = await openImage(found, { format, trustBacking, readOnly: true });
  await base.close();
  return { size: base.size, reference: { name, format: qemuNameOf(format) } };
}

/** People give the path as `qemu-img` takes it, from the new image's folder, or as their shell completes it. */
async function findBase(path: string, backing: string): Promise<{ found: string; name: string }> {
  if (typeof backing !== "string" || backing === "" || /^\w+:\/\//.test(backing)) {
    throw invalidArgument(`${path}: a backing file must be a path, not ${JSON.stringify(backing)}`);
  }
  const beside = atPath(path).follow(backing).name;
  const found = existsSync(beside) ? beside : backing;
  const { identity, folder } = await atPath(found).resolve();
  if (existsSync(backing) && (await atPath(backing).resolve()).identity !== identity) {
    throw invalidArgument(`${path}: the backing file could be ${beside} or ${backing}; give its absolute path`);
  }
  const home = await realpath(dirname(path)).catch((error) => Promise.reject(openFailure(path, "create", error)));
  // A relative name lets the two move together.
  const name = relative(home, join(folder, basename(found)));
  if (isAbsolute(backing) && name.startsWith("../")) return { found, name: backing };
  // QEMU would take what precedes a colon for a protocol.
  return { found, name: /^[^/]*:/.test(name) ? `./${name}` : name };
}
