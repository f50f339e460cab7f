// From what the user named to an `Input`. Bytes decide only whether a source is refused, never which format it has.
import { createReadStream, existsSync, rmSync } from "node:fs";
import { mkdtemp, stat } from "node:fs/promises";
import { basename, extname, join } from "node:path";
import { Readable } from "node:stream";
import { type Disk, DiskError, openFailure, openFile, ramDisk, roundUp } from "@guestio/disk";
import { codeOf, invalidArgument } from "@guestio/errors";
import { inSmallSectors, probeFormats } from "@guestio/formats";
import { allocateAligned, RequestBuffers } from "@guestio/guestmem";
import { luksVersionOf } from "@guestio/layers";
import { httpDownload, lacksRanges, s3Download } from "@guestio/remote";
import { agreedFormat, createEmptyFile, formatByName, isSupported, openDisk, parseSource } from "@guestio/source";
import { openToRead } from "../open.ts";
import { partsWithData, readOrZeroes, SECTOR_SIZE } from "../parts.ts";
import type { ReadOptions, TaskOptions } from "../task.ts";
import { copyData, type Input } from "./copy.ts";
import { DiskOutput } from "./outputs.ts";
import { COMPRESSIONS, type Compression, packingOfBytes, packingOfName, stillPacked } from "./packing.ts";
import { ByteStream, type OuterStream, StreamInput } from "./stream.ts";
import { unpacked } from "./unpack.ts";

export interface InputOptions extends ReadOptions, TaskOptions {
  /** How the source is compressed. The default goes by its extension, and for a pipe by its first bytes. */
  readonly unpack?: Compression | "none" | undefined;
}

/** What the output needs of an input. */
interface Needs {
  /** It has to know the size before it starts. */
  readonly size: boolean;
  /** Where a stream may be unpacked first. */
  readonly scratchFolder: string;
}

export function diskInput(source: Disk, close: () => Promise<void> | void): Input {
  const disk = inSmallSectors(source);
  const size = roundUp(disk.size, SECTOR_SIZE);
  return {
    name: source.name,
    size,
    parts: (unit) => partsWithData([disk], { offset: 0, length: size }, unit),
    read: (offset, into) => readOrZeroes(disk, offset, into).then(() => into.length),
    progressAt: (offset) => [offset, size],
    [Symbol.asyncDispose]: async () => close(),
  };
}

export async function openInput(source: string | Readable, options: InputOptions, needs: Needs): Promise<Input> {
  const { unpack } = options;
  if (unpack !== undefined && unpack !== "none" && !COMPRESSIONS.includes(unpack)) {
    throw invalidArgument(`unpack must be ${COMPRESSIONS.join(", ")} or none, not ${JSON.stringify(unpack)}`);
  }
  if (source instanceof Readable) return fromStream("the stream", outerOf("the stream", source), options, needs);
  if (source === "-" && !existsSync(source)) {
    if (process.stdin.isTTY) throw invalidArgument("standard input is a terminal, not a disk");
    return fromStream("standard input", outerOf("standard input", process.stdin), options, needs);
  }
  const parsed = parseSource(source);
  const url = parsed.kind === "http" && URL.canParse(source) ? new URL(source) : undefined;
  const isRemote = url !== undefined || parsed.kind === "s3";
  const status = parsed.kind === "path" ? await stat(source).catch(() => undefined) : undefined;
  // A URL's name leaves out a password, and a query that may hold a signature.
  const name = url ? `${url.origin}${url.pathname}` : source;
  const isNamedPacked = packingOfName(name) !== undefined && packingOfName(name)?.unpack === undefined;
  const isPacked = unpack === undefined ? isNamedPacked : unpack !== "none";

  if (status?.isFIFO() || status?.isSocket() || (status?.isFile() && isPacked)) {
    const bytes = createReadStream(source, { highWaterMark: 2 ** 20 });
    const outer = outerOf(name, bytes, status.isFile() ? status.size : undefined);
    return fromStream(name, outer, options, needs, status.isFile());
  }
  const fromUrl = async () => {
    const { body, length } = await (url ? httpDownload(url) : s3Download(source));
    return fromStream(name, outerOf(name, body, length), options, needs, true);
  };
  if (isRemote && isPacked) return fromUrl();
  if (unpack !== undefined && unpack !== "none" && (status || parsed.kind !== "path")) {
    throw invalidArgument(`${name}: only a file, a URL or a pipe can be unpacked`);
  }
  try {
    return await fromDisk(source, options, parsed.kind === "path" || isRemote);
  } catch (error) {
    if (isRemote && lacksRanges(error)) return fromUrl();
    throw error;
  }
}

const outerOf = (name: string, bytes: Readable, length?: number): OuterStream => ({
  stream: new ByteStream(name, bytes),
  length,
  close: () => bytes.destroy(),
});

/** `openDisk` has compared the bytes of a source that has a file's name with that name. */
async function fromDisk(source: string, options: InputOptions, hasFileName: boolean): Promise<Input> {
  const disk = await openToRead(source, options).catch(async (error) => {
    // To `openDisk`, a packed file with an image's name looks raw, and the advice to take it as that would be bad.
    if (hasFileName && options.format === undefined && codeOf(error) === "DISK_OPEN_FAILED") {
      await using bytes = await openToRead(source, { format: "raw", shared: true }).catch(() => undefined);
      if (bytes) await checkRaw(bytes, { unpack: options.unpack }, true);
    }
    throw error;
  });
  try {
    // A layer is the user's own choice of what the bytes mean, and might count or fail these reads.
    const isAssumedRaw = options.format === undefined && !options.layers?.length;
    if (isAssumedRaw && (!hasFileName || formatByName(disk.name) === "raw")) await checkRaw(disk, options, hasFileName);
    return diskInput(disk, () => disk.close());
  } catch (error) {
    await disk.close();
    throw error;
  }
}

async function checkRaw(disk: Disk, { unpack, onNote }: InputOptions, hasFileName: boolean): Promise<void> {
  const start = allocateAligned(Math.max(SECTOR_SIZE, disk.sectorSize));
  await readOrZeroes(disk, 0, RequestBuffers.of(start, { writable: true }));
  const packing = unpack === "none" ? undefined : packingOfBytes(start);
  if (hasFileName && packing) throw stillPacked(disk.name, packing);
  await noteLuks(disk, onNote);
  if (hasFileName) return;
  if (packing) onNote?.(`${disk.name} is copied as a raw disk, but it looks like ${packing.name}`);
  else await noteFormat(disk, onNote);
}

async function noteFormat(disk: Disk, onNote: TaskOptions["onNote"]): Promise<void> {
  const [seen] = await probeFormats(disk);
  const remedy = isSupported(seen) ? `; --format ${seen} would copy the disk inside it` : "";
  if (seen) onNote?.(`${disk.name} is copied as a raw disk, but it looks like ${seen}${remedy}`);
}

async function noteLuks(disk: Disk, onNote: TaskOptions["onNote"]): Promise<void> {
  if ((await luksVersionOf(disk)) === undefined) return;
  onNote?.(`${disk.name} is a LUKS volume, and is copied still encrypted; --layer luks would copy the disk inside it`);
}

/** With `hasFileName`, the extension says whether it is compressed, and what is inside. */
async function fromStream(
  name: string,
  outer: OuterStream,
  options: InputOptions,
  needs: Needs,
  hasFileName = false,
): Promise<Input> {
  let input = new StreamInput(name, outer.stream, outer);
  try {
    const named = hasFileName ? packingOfName(name) : undefined;
    const seen = packingOfBytes(await outer.stream.peek(SECTOR_SIZE));
    // Web servers and browsers often unpack a file and leave its name.
    const compression =
      options.unpack ?? (seen && seen.unpack === undefined && (named || !hasFileName) ? seen.name : "none");
    if (compression !== "none" && !hasFileName) options.onNote?.(`${name} is unpacked as ${compression}`);
    const stream =
      compression === "none" ? outer.stream : new ByteStream(name, unpacked(name, compression, outer.stream));
    input = new StreamInput(name, stream, outer);

    const start = await stream.peek(SECTOR_SIZE);
    if (start.length === 0) throw new DiskError("DISK_OPEN_FAILED", `${name}: it is empty`);
    const inside = options.unpack === "none" ? undefined : packingOfBytes(start);
    if (inside) throw stillPacked(name, inside);
    const innerName = hasFileName ? basename(name, named ? extname(name) : "") : "disk";
    const isRaw = (options.format ?? formatByName(innerName)) === "raw";
    if (isRaw && options.format === undefined && !options.layers?.length) {
      await checkStart(name, start, options);
      input.onEnd = (lastSector) => noteFooter(name, lastSector, options);
    }
    if (isRaw && !needs.size && !options.layers?.length) return input;
    await using whole = input;
    return await throughScratchFile(whole, innerName, options, needs.scratchFolder);
  } catch (error) {
    await input[Symbol.asyncDispose]();
    throw error;
  }
}

/** Refuses a stream that was taken for raw and starts as an image does. */
async function checkStart(name: string, start: Uint8Array, { onNote }: TaskOptions): Promise<void> {
  await using disk = ramDisk(2 * SECTOR_SIZE, { name, sectorSize: 1 });
  await disk.write(0, start);
  await agreedFormat(disk, "", (format) => `--format ${format}`);
  await noteLuks(disk, onNote);
}

/** A fixed VHD shows itself only in its last sector, when all before it has been copied. */
async function noteFooter(name: string, lastSector: Uint8Array, { onNote }: TaskOptions): Promise<void> {
  await using disk = ramDisk(2 * SECTOR_SIZE, { name });
  await disk.write(SECTOR_SIZE, lastSector);
  await noteFormat(disk, onNote);
}

/** A format is read out of order, so its stream goes to a sparse file first. That has no name once it is open. */
async function throughScratchFile(stream: Input, name: string, options: InputOptions, parent: string): Promise<Input> {
  // The folder is its own, so that no backing name in the image reaches another file.
  const folder = await mkdtemp(join(parent, ".unpacked-")).catch((error) => {
    throw openFailure(parent, "unpack a file in", error);
  });
  const remove = () => rmSync(folder, { recursive: true, force: true });
  options.signal?.addEventListener("abort", remove);
  try {
    const path = `${folder}/${name.slice(-100) || "disk"}`;
    await createEmptyFile(path);
    await using file = await openFile(path);
    const output = new DiskOutput(file, { holeSize: 4096, grows: true });
    await copyData(stream, output, options);
    await output.finish(stream.size ?? 0);
    await file.close();
    const disk = await openDisk(path, { format: options.format, layers: options.layers, readOnly: true });
    return diskInput(disk, () => disk.close());
  } finally {
    options.signal?.removeEventListener("abort", remove);
    remove();
  }
}
