import { constants, createWriteStream, type Stats } from "node:fs";
import { open, stat } from "node:fs/promises";
import { tmpdir } from "node:os";
import { dirname, extname } from "node:path";
import { type Readable, Writable } from "node:stream";
import { finished } from "node:stream/promises";
import { Disk, DiskError, roundUp } from "@guestio/disk";
import { checkOptions, codeOf, invalidArgument } from "@guestio/errors";
import { inSmallSectors, probeFormats, type Qcow2Compression, Qcow2StreamWriter } from "@guestio/formats";
import { luksVersionOf } from "@guestio/layers";
import type { RbdName } from "@guestio/remote";
import {
  formatEntry,
  formatOfFile,
  formatOfNew,
  type ImageFormat,
  isSupported,
  LAYOUT_OPTIONS,
  type LayoutOptions,
  openChain,
  openDisk,
  parseSource,
  writeEmptyImage,
} from "@guestio/source";
import { SECTOR_SIZE } from "../parts.ts";
import { READ_OPTIONS, TASK_OPTIONS } from "../task.ts";
import { copyData, type Input, type Output } from "./copy.ts";
import { diskInput, type InputOptions, openInput } from "./input.ts";
import { type NewFileOptions, openScratchFile, withoutFlushes, writeNewFile } from "./new-file.ts";
import { writeNewObject } from "./new-object.ts";
import { writeNewRbdImage } from "./new-rbd.ts";
import {
  type Append,
  appendTo,
  appendToFile,
  DiskOutput,
  EncodedOutput,
  RawStreamOutput,
  tooSmall,
} from "./outputs.ts";
import { packingOfName } from "./packing.ts";

export interface ConvertOptions extends InputOptions, LayoutOptions, NewFileOptions {
  /** The target's format. The default is what its extension says, or else raw. `format` is the source's. */
  readonly to?: ImageFormat | undefined;
  /** For qcow2: how to compress the clusters. The default is not to. */
  readonly compress?: Qcow2Compression | undefined;
  /** Round the size up to a multiple of this many bytes. The default is 512. */
  readonly roundUp?: number | undefined;
  /** Write into a target that exists, which may be any writable source. The default is false. */
  readonly existing?: boolean | undefined;
  /** The existing target reads as zeroes, so none have to be written. The default is false. */
  readonly targetIsZero?: boolean | undefined;
  /** Layers to wrap the existing target in, as `layers` wraps the source. */
  readonly targetLayers?: readonly string[] | undefined;
}

export interface Converted {
  /** What the target turned out to be. */
  readonly target: "new" | "existing" | "pipe";
  readonly format: ImageFormat;
  readonly size: number;
}

type Source = string | Disk | Readable;

const OWN_OPTIONS = [
  "to",
  "compress",
  "roundUp",
  "existing",
  "targetIsZero",
  "targetLayers",
  "unpack",
  "force",
  "flush",
];

/** Copies a source into a new image, into one that exists, or to a pipe. `-` is standard input or output. */
export async function convertImage(
  source: Source,
  target: string | Writable,
  options: ConvertOptions = {},
): Promise<Converted> {
  checkOptions("convertImage", options, [...OWN_OPTIONS, ...LAYOUT_OPTIONS, ...READ_OPTIONS, ...TASK_OPTIONS]);
  const { roundUp: unit = SECTOR_SIZE } = options;
  if (!(Number.isSafeInteger(unit) && unit > 0 && unit % SECTOR_SIZE === 0)) {
    throw invalidArgument(`a size can be rounded up only to a multiple of ${SECTOR_SIZE} bytes, not ${unit}`);
  }
  if ((options.targetIsZero || options.targetLayers) && !options.existing) {
    throw invalidArgument("--target-is-zero and --target-layer need -n");
  }
  if (target instanceof Writable) return toPipe(source, "the stream", () => target, options);
  if (target === "-" || (target === "/dev/stdout" && !options.existing)) {
    if (process.stdout.isTTY) throw invalidArgument("standard output is a terminal; redirect it, or name a file");
    return toPipe(source, "standard output", () => process.stdout, options);
  }
  const parsed = parseSource(target);
  if (parsed.kind === "rbd" && !options.existing) return toNewRbd(source, target, parsed.image, options);
  if (parsed.kind === "s3") return toNewObject(source, target, options);
  const status = await stat(target).catch(() => undefined);
  if (status?.isFIFO() || status?.isCharacterDevice()) return toNamedPipe(source, target, options);
  return options.existing ? toExisting(source, target, status, options) : toNewFile(source, target, options);
}

function inputOf(source: Source, options: InputOptions, needsSize: boolean, scratchFolder: string) {
  if (source instanceof Disk) return diskInput(source, () => {});
  return openInput(source, options, { size: needsSize, scratchFolder });
}

const sizeFor = ({ size = 0 }: Input, options: ConvertOptions) =>
  roundUp(roundUp(size, options.roundUp ?? SECTOR_SIZE), options.sectorSize ?? SECTOR_SIZE);

/** An image of this format can be started before its size is known. */
const canGrow = (format: ImageFormat) => format === "raw" || format === "qcow2";

async function copyAll(input: Input, output: Output, options: ConvertOptions): Promise<number> {
  await copyData(input, output, options);
  const size = sizeFor(input, options);
  await output.finish(size);
  return size;
}

function formatToMake(name: string, options: ConvertOptions): ImageFormat {
  const format = formatOfNew(name, { ...options, format: options.to });
  // A VMDK stream is always compressed.
  if (options.compress === undefined || format === "qcow2" || (format === "vmdk" && options.compress === "zlib"))
    return format;
  throw invalidArgument(`${name}: only a qcow2 image can be compressed on request, and this one would be ${format}`);
}

/** A name that promises encryption or an archive must not end up on a plain image without a word. */
export function checkName(path: string, format: ImageFormat, { to, onNote }: ConvertOptions): void {
  const promised = extname(path).toLowerCase() === ".luks" ? "LUKS" : packingOfName(path)?.name;
  if (promised === undefined) return;
  if (to !== undefined) {
    onNote?.(`${path} is a plain ${format} image, though its name says ${promised}`);
    return;
  }
  const remedy =
    promised === "LUKS"
      ? "make the volume with cryptsetup, and write into it with -n and --target-layer luks"
      : "convert to another name and pack that, or convert to - and pipe that on";
  throw invalidArgument(`${path}: its name says ${promised}, which convert does not write; ${remedy}`);
}

async function toNewFile(source: Source, path: string, options: ConvertOptions): Promise<Converted> {
  if (parseSource(path).kind !== "path") {
    const advice = "-n writes into a source that exists";
    if (/^[\w+-]+:\/\//.test(path)) throw invalidArgument(`only a file or an s3:// object can be made; ${advice}`);
    options.onNote?.(`${path} is taken as the name of a new file; ${advice}`);
  }
  const format = formatToMake(path, options);
  checkName(path, format, options);
  await using input = await inputOf(source, options, !canGrow(format), dirname(path));
  const size = await writeNewFile(path, options, (file) => copyToFile(input, file, format, options));
  return { target: "new", format, size };
}

/** Makes an image in an empty file, and gives its size. */
async function copyToFile(input: Input, file: Disk, format: ImageFormat, options: ConvertOptions): Promise<number> {
  if (options.compress !== undefined || formatEntry(format).encode) return copyInOrder(input, file, format, options);
  await writeEmptyImage(file, format, sizeFor(input, options), options);
  await using image = await openChain(file, format, undefined, {});
  const holeSize = options.clusterSize ?? formatEntry(format).create?.holeSize ?? SECTOR_SIZE;
  return await copyAll(input, new DiskOutput(inSmallSectors(image), { holeSize, grows: canGrow(format) }), options);
}

/** The same from front to back, but for a header. */
function copyInOrder(input: Input, file: Disk, format: ImageFormat, options: ConvertOptions): Promise<number> {
  if (format !== "qcow2") return copyAll(input, streamOutput(input, format, appendToFile(file), options), options);
  const { clusterSize, refcountBits, qcow2Version: version, compress } = options;
  return copyAll(input, new Qcow2StreamWriter(file, { clusterSize, refcountBits, version }, compress), options);
}

async function toNewObject(source: Source, url: string, options: ConvertOptions): Promise<Converted> {
  if (options.existing) throw invalidArgument(`${url}: an object cannot be written into; --force would replace it`);
  const format = formatToMake(url, options);
  checkName(url, format, options);
  await using input = await inputOf(source, options, !canGrow(format), tmpdir());
  const expectedLength = input.size === undefined ? undefined : sizeFor(input, options);
  const size = await writeNewObject(url, expectedLength, options, async (draft) => {
    if (canGrow(format) || formatEntry(format).encode) return copyInOrder(input, draft, format, options);
    await using scratch = await openScratchFile();
    const made = await copyToFile(input, withoutFlushes(scratch, url), format, options);
    const { signal, onProgress } = options;
    const bytes = diskInput(scratch, () => {});
    await copyInOrder(bytes, draft, "raw", { signal, onProgress });
    return made;
  });
  return { target: "new", format, size };
}

async function toNewRbd(source: Source, target: string, image: RbdName, options: ConvertOptions): Promise<Converted> {
  const format = formatToMake(target, options);
  await using input = await inputOf(source, options, false, tmpdir());
  const copyTo = (draft: Disk) => copyAll(input, new DiskOutput(draft, { holeSize: 65536, grows: true }), options);
  return { target: "new", format, size: await writeNewRbdImage(image, sizeFor(input, options), options, copyTo) };
}

async function toExisting(
  source: Source,
  target: string,
  status: Stats | undefined,
  options: ConvertOptions,
): Promise<Converted> {
  const forNew = [...LAYOUT_OPTIONS, "compress", "roundUp", "force"].find((key) => Reflect.get(options, key));
  if (forNew) throw invalidArgument(`-n writes into what exists, so ${forNew} has no meaning`);
  if (status?.isBlockDevice()) await checkUnused(target);
  const isPath = parseSource(target).kind === "path";
  const format = isPath ? await formatOfFile(target, { format: options.to }) : (options.to ?? "raw");
  if (isPath && !options.targetLayers?.length) checkName(target, format, options);
  await using input = await inputOf(source, options, false, status?.isFile() ? dirname(target) : tmpdir());
  const { trustBacking, targetLayers: layers } = options;
  await using disk = inSmallSectors(await openDisk(target, { format, trustBacking, layers }));
  if (disk.readOnly) throw new DiskError("DISK_READ_ONLY", `${disk.name}: cannot write into it: it is read-only`);
  if (format === "raw" && options.to === undefined && !layers?.length) await checkHoldsNoImage(disk);
  if ((input.size ?? 0) > disk.size) throw tooSmall(disk, input.size ?? 0);
  const size = await copyAll(input, new DiskOutput(disk, { holeSize: 65536, isUsed: !options.targetIsZero }), options);
  if (options.flush !== false) await disk.flush();
  return { target: "existing", format, size };
}

/** Whoever forgets `--target-layer luks` would write plain text, and over the volume's only keys. */
async function checkHoldsNoImage(disk: Disk): Promise<void> {
  const seen = (await luksVersionOf(disk)) === undefined ? (await probeFormats(disk)).find(isSupported) : "LUKS";
  if (seen === undefined) return;
  const inside = seen === "LUKS" ? "--target-layer luks" : `--to ${seen}`;
  const advice = `write into that with ${inside}, or over it with --to raw`;
  throw new DiskError("DISK_OPEN_FAILED", `${disk.name}: it looks like ${seen}; ${advice}`);
}

/** The kernel refuses an exclusive opening of a device that is mounted, or part of another. */
async function checkUnused(device: string): Promise<void> {
  try {
    await (await open(device, constants.O_RDONLY | constants.O_EXCL)).close();
  } catch (error) {
    if (codeOf(error) === "EBUSY") throw new DiskError("DISK_LOCKED", `${device}: it is mounted, or otherwise in use`);
  }
}

async function toPipe(source: Source, name: string, open: () => Writable, options: ConvertOptions): Promise<Converted> {
  if (options.existing) throw invalidArgument(`${name}: -n needs a file, a device or a disk`);
  const format = formatToMake(name, options);
  if (format !== "raw" && !formatEntry(format).encode) {
    throw invalidArgument(`${name}: only raw and vmdk can go to a pipe, not ${format}`);
  }
  await using input = await inputOf(source, options, format !== "raw", tmpdir());
  const output = streamOutput(input, format, appendTo(name, open()), options);
  return { target: "pipe", format, size: await copyAll(input, output, options) };
}

function streamOutput(input: Input, format: ImageFormat, append: Append, options: ConvertOptions): Output {
  const { encode } = formatEntry(format);
  if (!encode) return new RawStreamOutput(append);
  return new EncodedOutput((pieces) => encode(sizeFor(input, options), pieces), append);
}

async function toNamedPipe(source: Source, path: string, options: ConvertOptions): Promise<Converted> {
  let stream: Writable | undefined;
  const open = () => {
    stream = createWriteStream(path, { flags: "a" });
    return stream;
  };
  try {
    const result = await toPipe(source, path, open, options);
    if (stream) await finished(stream.end());
    return result;
  } finally {
    stream?.destroy();
  }
}
