import { stat } from "node:fs/promises";
import { type Disk, DiskError, openFile } from "@guestio/disk";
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
  type OpenDiskOptions,
  openDisk,
  parseSource,
} from "@guestio/source";

export type ImageInfo = FormatInfo & {
  readonly source: string;
  readonly sectorSize: number;
  /** Of a regular file: its length, and the space that it takes. */
  readonly fileSize: number | undefined;
  readonly allocatedSize: number | undefined;
  /** The format was found by probing, so that other commands have to be told it. */
  readonly needsFormatOption: boolean;
};

type InspectOptions = Pick<OpenDiskOptions, "format" | "layers" | "trustBacking">;

/** Describes a source by its header. It may probe, as it follows no backing name and shows a guest nothing. */
export async function describeImage(source: string, options: InspectOptions = {}): Promise<ImageInfo> {
  checkFormat(options.format);
  const parsed = parseSource(source);
  const path = parsed.kind === "path" ? parsed.path : undefined;
  // Shared, so that a running guest's image can be looked at.
  const bytes = await openDisk(source, { format: "raw", readOnly: true, shared: path !== undefined });
  try {
    const named = path !== undefined || parsed.kind === "http" ? formatByName(bytes.name) : "raw";
    const format = options.format ?? (await probe(bytes, named));
    const status = path === undefined ? undefined : await stat(path);
    const header = await formatEntry(format).describe(bytes);
    const layered = options.layers?.length ? await openDisk(source, { ...options, format, readOnly: true }) : undefined;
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

async function probe(bytes: Disk, named: KnownFormat): Promise<ImageFormat> {
  const found: KnownFormat[] = await probeFormats(bytes, named);
  const format = found.includes(named) ? named : (found[0] ?? "raw");
  if (!isSupported(format)) throw foreignFormat(bytes.name, format);
  return format;
}

/** Checks an image file's metadata. With `repair`, it frees leaked clusters if it finds nothing worse. */
export async function checkImage(
  path: string,
  {
    format: asked,
    repair = false,
  }: { readonly format?: ImageFormat | undefined; readonly repair?: boolean | undefined },
): Promise<CheckReport & { readonly format: ImageFormat }> {
  const format = await formatOfFile(path, { format: asked });
  const { check } = formatEntry(format);
  if (!check) throw new DiskError("DISK_UNSUPPORTED", `${path}: a ${format} image has no metadata to check`);
  const file = await openFile(path, { readOnly: !repair });
  try {
    return { format, ...(await check(file, { repair })) };
  } finally {
    await file.close();
  }
}
