import { extname } from "node:path";
import { type Disk, DiskError } from "@guestio/disk";
import { didYouMean, invalidArgument, shellWord } from "@guestio/errors";
import { type ForeignFormat, probeFormats } from "@guestio/formats";
import { FORMATS, formatEntry, type ImageFormat } from "./formats.ts";

export type KnownFormat = ImageFormat | ForeignFormat;

const BY_EXTENSION = new Map<string, KnownFormat>([
  ...FORMATS.flatMap((format) => formatEntry(format).extensions.map((extension) => [extension, format] as const)),
  [".qed", "qed"],
]);

/** Such as "raw, qcow2 or vhd". */
export const listOf = (formats: readonly string[], last: "and" | "or"): string =>
  formats.join(", ").replace(/, (?=[^,]*$)/, ` ${last} `);

export const isSupported = (format: unknown): format is ImageFormat => FORMATS.some((known) => known === format);

export function checkFormat(format: unknown): asserts format is ImageFormat | undefined {
  if (format === undefined || isSupported(format)) return;
  const ours = formatByQemuName(String(format));
  const hint = ours ? ` (did you mean "${ours}"?)` : didYouMean(String(format), FORMATS);
  throw invalidArgument(`the format must be ${listOf(FORMATS, "or")}, not ${JSON.stringify(format)}${hint}`);
}

export const formatByName = (name: string): KnownFormat => BY_EXTENSION.get(extname(name).toLowerCase()) ?? "raw";

export const qemuNameOf = (format: ImageFormat): string => formatEntry(format).qemuNames[0];

export const formatByQemuName = (name: string): ImageFormat | undefined =>
  FORMATS.find((format) => formatEntry(format).qemuNames.includes(name));

export function foreignFormat(name: string, format: ForeignFormat, afterword = ""): DiskError {
  const target = `${name.slice(name.lastIndexOf("/") + 1, name.length - extname(name).length)}-converted.qcow2`;
  const command = `qemu-img convert -f ${format} -O qcow2 ${shellWord(name)} ${shellWord(target)}`;
  const problem = `${format.toUpperCase()} images are not supported${afterword}`;
  return new DiskError("DISK_UNSUPPORTED", `${name}: ${problem}; convert it with: ${command}`);
}

/** What VMware and QEMU call the raw files of a flat VMDK. A guest has written their bytes. */
const FLAT_EXTENT = /-(flat|f\d{3,4})\.vmdk$/i;

/** How to say that a file has a format. */
export type Remedy = (format: ImageFormat) => string;

/**
 * The format that a file's name says, if its bytes agree. They never choose: a guest with a raw disk could write a
 * qcow2 header into it that names any file of the host as its backing file.
 */
export async function agreedFormat(file: Disk, name: string, remedy: Remedy): Promise<ImageFormat> {
  const named = formatByName(name);
  const found: KnownFormat[] = await probeFormats(file, named);
  const [seen = "raw"] = found;
  const agreed = found.includes(named) ? named : seen;
  if (!isSupported(agreed)) {
    throw foreignFormat(file.name, agreed, named === "raw" ? ` (if it is a raw disk, use ${remedy("raw")})` : "");
  }
  if (agreed === "vmdk" && FLAT_EXTENT.test(name)) {
    const advice = `open its descriptor, or say which it is with ${remedy("raw")} or ${remedy("vmdk")}`;
    throw new DiskError("DISK_OPEN_FAILED", `${file.name}: its name is that of a VMDK's raw extent; ${advice}`);
  }
  if (agreed === named) return agreed;
  const choices = [agreed, named].filter(isSupported).map(remedy).join(" or ");
  const problem = `its name says ${named}, but it looks like ${agreed}; say which it is with ${choices}`;
  throw new DiskError("DISK_OPEN_FAILED", `${file.name}: ${problem}`);
}
