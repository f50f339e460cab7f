import { type Disk, openFile } from "@guestio/disk";
import { invalidArgument } from "@guestio/errors";
import { openChain } from "./images/chain.ts";
import { formatEntry, type ImageFormat } from "./images/formats.ts";
import { atPath, type Location } from "./images/location.ts";
import { agreedFormat, checkFormat } from "./images/names.ts";
import type { OpenDiskOptions } from "./options.ts";

const byOption = (format: ImageFormat) => `--format ${format}`;

/** The format of a file: the one that was asked for, or else the one that its name says and its bytes confirm. */
export async function formatOfFile(path: string, { format, engine }: OpenDiskOptions): Promise<ImageFormat> {
  checkFormat(format);
  if (format !== undefined) return format;
  // A disk of its own, so that these reads are not among the user's counters.
  const file = await openFile(path, { readOnly: true, shared: true, engine });
  return agreedFormat(file, path, byOption).finally(() => file.close());
}

/** Opens a file or block device in its format. */
export async function openImage(path: string, options: OpenDiskOptions): Promise<Disk> {
  const { direct, readOnly, engine, sectorSize, shared } = options;
  const format = await formatOfFile(path, options);
  if (format === "raw") return openFile(path, { direct, readOnly, engine, sectorSize, shared });
  if (shared) throw invalidArgument(`${path}: a ${format} image cannot be shared, as each opener keeps its own tables`);
  const file = await openFile(path, { direct, readOnly: readOnly || formatEntry(format).isReadOnly, engine });
  return interpretFile(file, format, path, options);
}

/** Opens an image read-only although another process may be writing it, so that its contents cannot be trusted. */
export async function peekAtImage(path: string, options: OpenDiskOptions): Promise<Disk> {
  const { direct, engine } = options;
  const format = await formatOfFile(path, options);
  const file = await openFile(path, { direct, readOnly: true, engine, shared: true });
  return format === "raw" ? file : interpretFile(file, format, path, options);
}

async function interpretFile(file: Disk, format: ImageFormat, path: string, options: OpenDiskOptions): Promise<Disk> {
  try {
    return await openChain(file, format, atPath(path), options);
  } catch (error) {
    await file.close();
    throw error;
  }
}

/** Interprets a source that is no file; only a URL has an extension to go by. If this fails, the caller closes `bytes`. */
export async function openImageOn(bytes: Disk, options: OpenDiskOptions, location?: Location): Promise<Disk> {
  checkFormat(options.format);
  const format = options.format ?? (location ? await agreedFormat(bytes, location.name, byOption) : "raw");
  return format === "raw" ? bytes : openChain(bytes, format, location, options);
}
