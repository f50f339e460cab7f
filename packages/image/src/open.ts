// Opens sources for reading, and the images of a backing chain one by one.
import { backendOver, Disk, openFile } from "@guestio/disk";
import { invalidArgument } from "@guestio/errors";
import {
  applyLayers,
  atPath,
  type ChainLink,
  formatOfFile,
  openChain,
  openDisk,
  parseLayers,
  parseSource,
} from "@guestio/source";
import type { ReadOptions } from "./task.ts";

export async function openToRead(source: string, options: ReadOptions): Promise<Disk> {
  const { format, layers, trustBacking, shared } = options;
  if (!shared || parseSource(source).kind !== "path") {
    return openDisk(source, { format, layers, trustBacking, readOnly: true });
  }
  const parsed = parseLayers(layers ?? [], { format });
  return applyLayers((await openLinks(source, options))[0].disk, parsed);
}

/** An image and its backing files, from the top down. Closing the first one's `disk` closes them all. */
export type Chain = readonly [ChainLink, ...ChainLink[]];

export async function openLinks(path: string, options: ReadOptions): Promise<Chain> {
  const format = await formatOfFile(path, { format: options.format });
  const file = await openFile(path, { readOnly: true, shared: options.shared });
  try {
    return await linksOn(file, format, path, options);
  } catch (error) {
    await file.close();
    throw error;
  }
}

/** On failure, `file` stays open. */
export async function linksOn(
  file: Disk,
  format: ChainLink["format"],
  path: string,
  { trustBacking }: Pick<ReadOptions, "trustBacking">,
): Promise<Chain> {
  // Each image is reported once it is open, which is after those below it.
  const links: ChainLink[] = [];
  await openChain(file, format, atPath(path), { trustBacking, onOpened: (link) => links.unshift(link) });
  return links as unknown as Chain;
}

/** The same file for one more opener, whose `close` leaves it open and locked. */
export const borrowed = (file: Disk, readOnly = file.readOnly): Disk =>
  new Disk(backendOver(file, { keepOpen: true, geometry: () => ({ readOnly }) }));

/** Chores that change a file take only a path. */
export function checkPath(path: string, chore: string): void {
  if (parseSource(path).kind !== "path") throw invalidArgument(`${path}: only a file can be ${chore}`);
}
