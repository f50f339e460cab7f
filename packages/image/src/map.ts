import type { Disk } from "@guestio/disk";
import { checkOptions } from "@guestio/errors";
import { type Qcow2Mapper, qcow2Mapper } from "@guestio/formats";
import { type ChainLink, type ImageFormat, parseSource } from "@guestio/source";
import { openLinks, openToRead } from "./open.ts";
import { extentsOf } from "./parts.ts";
import { READ_OPTIONS, type ReadOptions } from "./task.ts";

/** A run of bytes that are stored alike. The fields are those of `qemu-img map`. */
export interface MapEntry {
  readonly start: number;
  readonly length: number;
  /** 0 for the image itself, 1 for its backing file, and so on. */
  readonly depth: number;
  /** False if no image of the chain says anything about these bytes. */
  readonly present: boolean;
  readonly zero: boolean;
  readonly data: boolean;
  /** Where the bytes are in `file`, if they are there as they are. It is known for raw and qcow2. */
  readonly offset: number | undefined;
  readonly file: string;
}

interface Level {
  readonly disk: Disk;
  /** Undefined for a source that is no file. */
  readonly format: ImageFormat | undefined;
  readonly mapper: Qcow2Mapper | undefined;
}

const levelOf = async ({ file, disk, format }: ChainLink): Promise<Level> => ({
  disk,
  format,
  mapper: format === "qcow2" ? await qcow2Mapper(file) : undefined,
});

async function* mapLevel(levels: readonly Level[], depth: number, from: number, to: number): AsyncGenerator<MapEntry> {
  const { disk, format, mapper } = levels[depth] as Level;
  const here = { depth, file: disk.name };
  if (mapper === undefined) {
    for await (const { offset: start, length, allocated, zero } of extentsOf(disk, from, to)) {
      yield {
        start,
        length,
        ...here,
        // A hole leaves nothing open in a format that cannot have a backing file.
        present: allocated || (format !== undefined && format !== "vmdk"),
        zero,
        data: !zero,
        offset: format === "raw" ? start : undefined,
      };
    }
    return;
  }
  const below = levels[depth + 1]?.disk.size ?? 0;
  for await (const { offset: start, length, kind, fileOffset } of mapper(from, to)) {
    const backed = kind === "unallocated" ? Math.max(0, Math.min(length, below - start)) : 0;
    if (backed > 0) yield* mapLevel(levels, depth + 1, start, start + backed);
    if (backed === length) continue;
    const state = { present: kind !== "unallocated", zero: kind !== "data", data: kind === "data" };
    yield { start: start + backed, length: length - backed, ...here, ...state, offset: fileOffset };
  }
}

function continues(last: MapEntry, next: MapEntry): boolean {
  const isAlike = (["depth", "present", "zero", "data"] as const).every((key) => last[key] === next[key]);
  return isAlike && next.offset === (last.offset === undefined ? undefined : last.offset + last.length);
}

/** Tells how each part of a source is stored, and in which image of its chain. Neighbours that are alike are joined. */
export async function* mapImage(source: string, options: ReadOptions = {}): AsyncGenerator<MapEntry> {
  checkOptions("mapImage", options, READ_OPTIONS);
  const isChain = parseSource(source).kind === "path" && !options.layers?.length;
  const links = isChain ? await openLinks(source, options) : undefined;
  await using disk = links?.[0].disk ?? (await openToRead(source, options));
  const levels = links ? await Promise.all(links.map(levelOf)) : [{ disk, format: undefined, mapper: undefined }];
  let last: MapEntry | undefined;
  for await (const entry of mapLevel(levels, 0, 0, disk.size)) {
    if (last && continues(last, entry)) {
      last = { ...last, length: last.length + entry.length };
    } else {
      if (last) yield last;
      last = entry;
    }
  }
  if (last) yield last;
}
