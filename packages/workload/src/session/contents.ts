import type { Disk } from "@guestio/disk";

/** Btrfs has the farthest signature from the start. */
const HEAD_BYTES = 68 * 1024;
const TAIL_BYTES = 4096;

type Signature = readonly [what: string, offset: number, magic: string];

/** A negative offset counts from the end. */
const SIGNATURES: readonly Signature[] = [
  ["a qcow2 image", 0, "QFI\xfb"],
  ["a QED image", 0, "QED\0"],
  ["a VHD image", 0, "conectix"],
  ["a VHD image", -512, "conectix"],
  ["a VHDX image", 0, "vhdxfile"],
  ["a VMDK image", 0, "KDMV"],
  ["a VMDK image", 0, "# Disk DescriptorFile"],
  ["a VDI image", 64, "\x7f\x10\xda\xbe"],
  ["a LUKS volume", 0, "LUKS\xba\xbe"],
  ["a BitLocker volume", 3, "-FVE-FS-"],
  ["an LVM volume", 512, "LABELONE"],
  ["a RAID member", 0, "\xfc\x4e\x2b\xa9"],
  ["a RAID member", 4096, "\xfc\x4e\x2b\xa9"],
  ["a Ceph volume", 0, "bluestore block device"],
  ["a ZFS pool", 16_408, "\0\0\0\x07version"],
  ["a swap area", 4086, "SWAPSPACE2"],
  ["a swap area", 65_526, "SWAPSPACE2"],
  ["an XFS file system", 0, "XFSB"],
  ["a Btrfs file system", 65_600, "_BHRfS_M"],
  ["an F2FS file system", 1024, "\x10\x20\xf5\xf2"],
  ["an EROFS file system", 1024, "\xe2\xe1\xf5\xe0"],
  ["a SquashFS file system", 0, "hsqs"],
  ["an ISO 9660 file system", 32_769, "CD001"],
  ["a UDF file system", 32_769, "BEA01"],
  ["an NTFS file system", 3, "NTFS    "],
  ["an exFAT file system", 3, "EXFAT   "],
  ["a FAT file system", 54, "FAT1"],
  ["a FAT file system", 82, "FAT32"],
  ["an APFS container", 32, "NXSB"],
  ["an HFS+ file system", 1024, "H+\0\x04"],
  ["a GPT partition table", 512, "EFI PART"],
  ["a GPT partition table", 4096, "EFI PART"],
  ["a GPT partition table", -512, "EFI PART"],
  ["a GPT partition table", -4096, "EFI PART"],
];

const has = (bytes: Buffer, offset: number, magic: string) =>
  bytes.subarray(offset).toString("latin1", 0, magic.length) === magic;

// ext and MBR have only two bytes of magic, which an earlier benchmark's noise matches once in 65,536 times. So more
// fields are checked.
const isExt = (head: Buffer) => has(head, 1080, "\x53\xef") && head.readUInt32LE(1048) <= 6;
const isMbr = (head: Buffer) =>
  has(head, 510, "\x55\xaa") && [446, 462, 478, 494].every((at) => head.readUInt8(at) % 0x80 === 0);

async function readPart(disk: Disk, start: number, end: number): Promise<Buffer> {
  const from = start - (start % disk.sectorSize);
  const bytes = Buffer.alloc(Math.min(disk.size, Math.ceil(end / disk.sectorSize) * disk.sectorSize) - from);
  await disk.read(from, bytes);
  return bytes;
}

/** What a disk seems to hold, such as "an XFS file system", if it is something that people keep. */
export async function recognizeContents(disk: Disk): Promise<string | undefined> {
  const head = await readPart(disk, 0, HEAD_BYTES);
  const tail = await readPart(disk, Math.max(0, disk.size - TAIL_BYTES), disk.size);
  const found = SIGNATURES.find(([, offset, magic]) => has(offset < 0 ? tail : head, offset, magic));
  return found?.[0] ?? (isExt(head) ? "an ext file system" : isMbr(head) ? "a partition table" : undefined);
}
