import { stat } from "node:fs/promises";
import { type Disk, DiskError, openFile } from "@guestio/disk";
import { checkOptions, invalidArgument } from "@guestio/errors";
import { type CheckReport, probeFormats } from "@guestio/formats";
import {
  checkFormat,
  type FormatInfo,
  foreignFormat,
  formatByName,
  formatEntry,
  formatOfFile,
  type ImageFormat,
  isSupported,
  type KnownFormat,
  locationOf,
  openDisk,
  parseSource,
} from "@guestio/source";
import { checkPath, openLinks } from "./open.ts";
import { READ_OPTIONS, type ReadOptions } from "./task.ts";

export type ImageInfo = FormatInfo & {
  readonly source: string;
  readonly sectorSize: number;
  /** Of a regular file: its length, and the space that it takes. */
  readonly fileSize: number | undefined;
  readonly allocatedSize: number | undefined;
  /** The format was found by probing, so that other commands have to be told it. */
  readonly needsFormatOption: boolean;
};

/** Describes a source by its header. It may probe, as it follows no backing name and shows a guest nothing. */
export async function describeImage(source: string, options: ReadOptions = {}): Promise<ImageInfo> {
  checkOptions("describeImage", options, READ_OPTIONS);
  checkFormat(options.format);
  const parsed = parseSource(source);
  const path = parsed.kind === "path" ? parsed.path : undefined;
  // Shared, so that a running guest's image can be looked at. For a few reads, a ring is not worth setting up.
  const bytes = await openDisk(source, {
    format: "raw",
    readOnly: true,
    shared: path !== undefined,
    engine: path === undefined ? undefined : "sync",
  });
  try {
    const named = locationOf(parsed) ? formatByName(bytes.name) : "raw";
    const format = options.format ?? (await probe(bytes, named));
    const status = path === undefined ? undefined : await stat(path);
    const header = await formatEntry(format).describe(bytes);
    const layered = options.layers?.length
      ? await openDisk(source, { ...options, format, readOnly: true, shared: undefined })
      : undefined;
    await layered?.close();
    return {
      source: bytes.name,
      ...header,
      size: layered?.size ?? header.size,
      sectorSize: layered?.sectorSize ?? ("sectorSize" in header ? header.sectorSize : 512),
      fileSize: status?.isFile() ? status.size : undefined,
      allocatedSize: status?.isFile() ? status.blocks * 512 : undefined,
      needsFormatOption: options.format === undefined && format !== named,
    };
  } finally {
    await bytes.close();
  }
}

/** Describes an image and its backing files, from the top down. Unlike `describeImage`, it goes by names, and opens them. */
export async function describeChain(path: string, options: ReadOptions = {}): Promise<ImageInfo[]> {
  checkOptions("describeChain", options, READ_OPTIONS);
  if (parseSource(path).kind !== "path" || options.layers?.length) {
    throw invalidArgument("a backing chain is shown only for a file, and without layers");
  }
  const links = await openLinks(path, { ...options, shared: true });
  await links[0].disk.close();
  const images: ImageInfo[] = [];
  for (const { file, format } of links) images.push(await describeImage(asPath(file.name), { format }));
  return images;
}

/** A backing file may be named as a source would be. */
const asPath = (name: string) => (/^[^/]*:/.test(name) ? `./${name}` : name);

async function probe(bytes: Disk, named: KnownFormat): Promise<ImageFormat> {
  const found: KnownFormat[] = await probeFormats(bytes, named);
  const format = found.includes(named) ? named : (found[0] ?? "raw");
  if (!isSupported(format)) throw foreignFormat(bytes.name, format);
  return format;
}

/** Checks an image file's metadata. With `repair`, it frees leaked clusters if it finds nothing worse. */
export async function checkImage(
  path: string,
  options: Pick<ReadOptions, "format" | "shared"> & { readonly repair?: boolean | undefined } = {},
): Promise<CheckReport & { readonly format: ImageFormat }> {
  checkOptions("checkImage", options, ["format", "shared", "repair"]);
  checkPath(path, "checked");
  const { repair = false, shared = false } = options;
  const format = await formatOfFile(path, { format: options.format });
  const { check } = formatEntry(format);
  if (!check) {
    const problem = format === "raw" ? "has no metadata to check" : "cannot be checked; converting it reads all of it";
    throw new DiskError("DISK_UNSUPPORTED", `${path}: a ${format} image ${problem}`);
  }
  const file = await openFile(path, { readOnly: !repair, shared: shared && !repair });
  try {
    return { format, ...(await check(file, { repair })) };
  } finally {
    await file.close();
  }
}
