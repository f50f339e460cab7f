import { extname } from "node:path";
import { type Disk, DiskError } from "@guestio/disk";
import { didYouMean, invalidArgument, shellWord } from "@guestio/errors";
import { type ForeignFormat, probeFormats } from "@guestio/formats";

export const FORMATS = ["raw", "qcow2", "vhd"] as const;
export type ImageFormat = (typeof FORMATS)[number];
export type KnownFormat = ImageFormat | ForeignFormat;

const BY_EXTENSION: ReadonlyMap<string, KnownFormat> = new Map([
  [".qcow2", "qcow2"],
  [".qcow", "qcow2"],
  [".vhd", "vhd"],
  [".vpc", "vhd"],
  [".vhdx", "vhdx"],
  [".vmdk", "vmdk"],
  [".vdi", "vdi"],
  [".qed", "qed"],
]);

export const isSupported = (format: unknown): format is ImageFormat => FORMATS.some((known) => known === format);

export function checkFormat(format: unknown): asserts format is ImageFormat | undefined {
  if (format === undefined || isSupported(format)) return;
  const hint = format === "vpc" ? ' (did you mean "vhd"?)' : didYouMean(String(format), FORMATS);
  throw invalidArgument(`the format must be raw, qcow2 or vhd, not ${JSON.stringify(format)}${hint}`);
}

export const formatByName = (name: string): KnownFormat => BY_EXTENSION.get(extname(name).toLowerCase()) ?? "raw";

export const qemuNameOf = (format: ImageFormat): string => (format === "vhd" ? "vpc" : format);

export function foreignFormat(name: string, format: ForeignFormat, afterword = ""): DiskError {
  const target = `${name.slice(name.lastIndexOf("/") + 1, name.length - extname(name).length)}-converted.qcow2`;
  const command = `qemu-img convert -f ${format} -O qcow2 ${shellWord(name)} ${shellWord(target)}`;
  const problem = `${format.toUpperCase()} images are not supported${afterword}`;
  return new DiskError("DISK_UNSUPPORTED", `${name}: ${problem}; convert it with: ${command}`);
}

/** How to say that a file has a format. */
export type Remedy = (format: ImageFormat) => string;

/**
 * The format that a file's name says, if its bytes agree. They never choose: a guest with a raw disk could write a
 * qcow2 header into it that names any file of the host as its backing file.
 */
export async function agreedFormat(file: Disk, name: string, remedy: Remedy): Promise<ImageFormat> {
  const named = formatByName(name);
  const found: KnownFormat[] = await probeFormats(file);
  const [seen = "raw"] = found;
  const agreed = found.includes(named) ? named : seen;
  if (!isSupported(agreed)) {
    throw foreignFormat(file.name, agreed, named === "raw" ? ` (if it is a raw disk, use ${remedy("raw")})` : "");
  }
  if (agreed === named) return agreed;
  const choices = [agreed, named].filter(isSupported).map(remedy).join(" or ");
  const problem = `its name says ${named}, but it looks like ${agreed}; say which it is with ${choices}`;
  throw new DiskError("DISK_OPEN_FAILED", `${file.name}: ${problem}`);
}
