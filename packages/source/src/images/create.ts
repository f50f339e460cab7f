import { existsSync } from "node:fs";
import { open, realpath, rm } from "node:fs/promises";
import { basename, dirname, isAbsolute, join, relative } from "node:path";
import { type Disk, openFailure, openFile, syncFolderOf } from "@guestio/disk";
import { checkOptions, invalidArgument } from "@guestio/errors";
import type { BackingReference } from "@guestio/formats";
import { loadRbd } from "@guestio/remote";
import { formatOfFile, openImage } from "../images.ts";
import { parseSource } from "../parse-source.ts";
import { FORMATS, formatEntry, type ImageFormat, type LayoutOptions } from "./formats.ts";
import { atPath } from "./location.ts";
import { checkFormat, formatByName, isSupported, listOf, qemuNameOf } from "./names.ts";

/** How a new image is laid out. */
export interface NewImageOptions extends LayoutOptions {
  /** The default is what the extension says, or else raw. */
  readonly format?: ImageFormat | undefined;
}

export interface CreateDiskOptions extends NewImageOptions {
  /** For qcow2: the path of an image that the new one shows until it is written, and that is never changed. */
  readonly backing?: string | undefined;
  /** The default is what the backing file's extension says. */
  readonly backingFormat?: ImageFormat | undefined;
  /** Follow the backing file's own backing names wherever they lead. The default is false. */
  readonly trustBacking?: boolean | undefined;
}

const SETTINGS: Record<keyof LayoutOptions | "backing", string> = {
  backing: "a backing file",
  clusterSize: "a cluster size",
  refcountBits: "a refcount width",
  qcow2Version: "a qcow2 version",
  vhdType: "a VHD type",
  blockSize: "a block size",
  sectorSize: "a sector size",
};

export const LAYOUT_OPTIONS = Object.keys(SETTINGS).filter((setting) => setting !== "backing");

function cannotMake(name: string, format: string): Error {
  const possible = FORMATS.filter((other) => formatEntry(other).create);
  const aside = isSupported(format) && formatEntry(format).encode ? ", which only convert writes" : "";
  return invalidArgument(`${name}: only ${listOf(possible, "and")} images can be made, not ${format}${aside}`);
}

/** The format of an image that is to be made, after a check that it has all the settings that were given. */
export function formatOfNew(path: string, options: CreateDiskOptions): ImageFormat {
  checkFormat(options.format);
  const isRbd = path.startsWith("rbd:") && parseSource(path).kind === "rbd";
  const format = options.format ?? (isRbd ? "raw" : formatByName(path));
  if (isRbd && format !== "raw") throw invalidArgument(`${path}: an image in Ceph is made raw, not ${format}`);
  if (!isSupported(format) || !(formatEntry(format).create ?? formatEntry(format).encode))
    throw cannotMake(path, format);
  for (const setting of Object.keys(SETTINGS) as (keyof typeof SETTINGS)[]) {
    const takers = FORMATS.filter((other) => formatEntry(other).create?.options.includes(setting));
    if (options[setting] === undefined || takers.includes(format)) continue;
    const problem = `only a ${listOf(takers, "or")} image has ${SETTINGS[setting]}, and this one would be ${format}`;
    throw invalidArgument(`${path}: ${problem}`);
  }
  return format;
}

/** Turns an empty file into an empty image. */
export async function writeEmptyImage(
  file: Disk,
  format: ImageFormat,
  size: number,
  options: LayoutOptions,
  backing?: BackingReference,
): Promise<void> {
  const { create } = formatEntry(format);
  if (!create) throw cannotMake(file.name, format);
  await create.write(file, size, options, backing);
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
  checkOptions("createDisk", options, ["format", "backingFormat", "trustBacking", ...Object.keys(SETTINGS)]);
  if (/^s3:\/\//i.test(path))
    throw invalidArgument("an s3:// object is read-only; make a file, and convert that to it");
  const format = formatOfNew(path, options);
  if (!formatEntry(format).create) throw cannotMake(path, format);
  const base = options.backing === undefined ? undefined : await examineBase(path, options.backing, options);
  const finalSize = size ?? base?.size;
  if (finalSize === undefined) throw invalidArgument(`${path}: an image without a backing file needs a size`);
  const target = path.startsWith("rbd:") ? parseSource(path) : undefined;
  if (target?.kind === "rbd") return (await loadRbd()).createRbd(target.image, finalSize);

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
export async function findBase(path: string, backing: string): Promise<{ found: string; name: string }> {
  if (typeof backing !== "string" || backing === "" || /^\w+:\/\//.test(backing)) {
    throw invalidArgument(`${path}: a backing file must be a path, not ${JSON.stringify(backing)}`);
  }
  const beside = atPath(path).follow(backing).name;
  const found = existsSync(beside) ? beside : backing;
  if (found.startsWith("rbd:") && parseSource(found).kind === "rbd") {
    throw invalidArgument(`${path}: a backing file must be a path; for a copy-on-write image in Ceph, use "rbd clone"`);
  }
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
