import { type Disk, roundUp } from "@guestio/disk";
import { ImageFile } from "./image-file.ts";
import { SECTOR_SIZE } from "./units.ts";

/** The formats that are only recognised, by the names that `qemu-img` has for them. */
export type ForeignFormat = "qed" | "qcow" | "parallels";
type SignedFormat = "qcow2" | "vhd" | "vhdx" | "vmdk" | "vdi" | ForeignFormat;

export const FOOTER_COOKIE = "conectix";

const SIGNATURES: readonly (readonly [format: SignedFormat, offset: number, text: string])[] = [
  ["qcow", 0, "QFI\xfb\0\0\0\x01"],
  ["qcow2", 0, "QFI\xfb"],
  ["vhd", 0, FOOTER_COOKIE],
  ["vhdx", 0, "vhdxfile"],
  ["vmdk", 0, "KDMV"],
  ["vmdk", 0, "COWD"],
  ["vmdk", 0, "# Disk DescriptorFile"],
  ["vdi", 64, "\x7f\x10\xda\xbe"],
  ["qed", 0, "QED\0"],
  ["parallels", 0, "WithoutFreeSpace"],
  ["parallels", 0, "WithouFreSpacExt"],
];

/** Where a VHD has its footer. Before 2004, Virtual PC left out that footer's last byte. */
export const lastSectorOf = (file: ImageFile): number => Math.max(0, roundUp(file.length, SECTOR_SIZE) - SECTOR_SIZE);

/** The comment that usually starts a VMDK descriptor is optional. */
export async function looksLikeDescriptor(file: ImageFile): Promise<boolean> {
  const [start = ""] = Buffer.from(await file.readBytes(0, 8 * SECTOR_SIZE))
    .toString("latin1")
    .split("\0", 1);
  return /^[ \t]*createType[ \t]*=/im.test(start);
}

/**
 * The formats whose signatures a file has, the likeliest first, or none for a raw file.
 * A guest can write any signature into a raw disk, so this must never decide how a file is opened for one.
 * A VMDK descriptor may lack a signature, and is then found only if that format is `expected`.
 */
export async function probeFormats(disk: Disk, expected?: string): Promise<SignedFormat[]> {
  const file = ImageFile.on(disk);
  const textAt = async (offset: number) => Buffer.from(await file.readBytes(offset, SECTOR_SIZE)).toString("latin1");
  const first = await textAt(0);
  const byStart = SIGNATURES.find(([, offset, text]) => first.startsWith(text, offset))?.[0];
  if (!byStart && expected === "vmdk" && (await looksLikeDescriptor(file))) return ["vmdk"];
  const endsInFooter = byStart !== "vhd" && (await textAt(lastSectorOf(file))).startsWith(FOOTER_COOKIE);
  return [...(byStart ? [byStart] : []), ...(endsInFooter ? (["vhd"] as const) : [])];
}
