// Opens images on a `FileSystem`.
import { dirname, join } from "node:path";
import { backendOver, Disk, DiskError, type FileOptions } from "@guestio/disk";
import { type ChainLink, type ImageFormat, type Location, openChain } from "@guestio/source";
import { pathFrom } from "../fields.ts";
import type { FileSystem } from "./file-system.ts";

export type Access = Pick<FileOptions, "direct" | "engine" | "readOnly" | "shared">;

const locationOf = (files: FileSystem, path: string): Location => ({
  name: path,
  open: (options) => files.open(path, options),
  follow: (name) => locationOf(files, pathFrom(dirname(path), name)),
  async resolve() {
    const status = await files.stat(path);
    if (!status) throw new DiskError("DISK_OPEN_FAILED", `${path}: there is no such file`);
    const [place, folder] = [await files.resolve(path), await files.resolve(dirname(path))];
    return { place, folder: join(folder, "/"), identity: `${status.device}:${status.identity}` };
  },
});

/** An image and its backing files, from the top down. Closing the first one's `disk` closes them all. */
export type Chain = readonly [ChainLink, ...ChainLink[]];

/** It follows any backing name, so it is for images that were checked when they were served, or that we made. */
export async function openImage(files: FileSystem, path: string, format: ImageFormat, access: Access): Promise<Chain> {
  const { direct, engine } = access;
  const links: ChainLink[] = [];
  const file = await files.open(path, access);
  try {
    const onOpened = (link: ChainLink) => links.unshift(link);
    await openChain(file, format, locationOf(files, path), { direct, engine, trustBacking: true, onOpened });
    return links as unknown as Chain;
  } catch (error) {
    await file.close();
    throw error;
  }
}

/** Opens a draft under the name that it will have, which is the one for messages. */
export async function openDraft(files: FileSystem, draft: string, name: string, access: Access): Promise<Disk> {
  return new Disk(backendOver(await files.open(draft, access), { name }));
}

/** The name by which an image refers to its backing file, given the path from its folder to that. */
export const backingName = (relativePath: string): string =>
  // QEMU would take what precedes a colon for a protocol.
  /^[^/]*:/.test(relativePath) ? `./${relativePath}` : relativePath;
