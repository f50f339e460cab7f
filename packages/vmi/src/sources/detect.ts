import { constants, inflateSync } from "node:zlib";
import { VmiError } from "../errors.ts";
import { ELF_MAGIC } from "./elf-core.ts";
import { LIME_MAGIC } from "./lime.ts";
import type { ReadOnlyFile } from "./read-only-file.ts";

export const FORMATS = ["raw", "elf", "lime"] as const;
export type Format = (typeof FORMATS)[number];

export const HEAD_SIZE = 4096;
const UNPACK = "unpack it first";
const READABLE = "only raw images, ELF cores and LiME captures can be read";

interface Signature {
  readonly kind: string;
  /** A kind without one cannot be read. */
  readonly format?: Format;
  readonly magics: readonly string[];
  readonly offset?: number;
  readonly advice?: string;
}

/** Taken for raw memory, these would give wrong bytes and no error. */
const SIGNATURES: readonly Signature[] = [
  { kind: "an ELF file", magics: [ELF_MAGIC], format: "elf" },
  { kind: "a LiME capture", magics: [LIME_MAGIC], format: "lime" },
  { kind: "a Windows crash dump", magics: ["PAGEDU"] },
  { kind: "a Windows minidump", magics: ["MDMP"] },
  { kind: "a Windows hibernation file", magics: ["hibr", "HIBR", "wake", "WAKE", "rstr", "RSTR", "HORM"] },
  { kind: "a Linux hibernation image", magics: ["S1SUSPEND", "ULSUSPEND"], offset: HEAD_SIZE - 10 },
  { kind: "a Linux swap area", magics: ["SWAPSPACE2"], offset: HEAD_SIZE - 10 },
  { kind: "a compressed kdump", magics: ["KDUMP", "makedumpfile"] },
  { kind: "a compressed AVML capture", magics: ["AVML"], advice: "convert it to LiME's format first" },
  { kind: "a QEMU migration stream", magics: ["QEVM"] },
  { kind: "a guest saved by libvirt", magics: ["LibvirtQemud"], advice: "use virsh dump --memory-only" },
  {
    kind: "a VMware saved state (.vmss or .vmsn)",
    magics: ["\xd0\xbe\xd2\xbe", "\xd1\xba\xd1\xba", "\xd2\xbe\xd2\xbe", "\xd3\xbe\xd3\xbe"],
    advice: "a .vmem file beside it holds the memory as a RAM file",
  },
  { kind: "a VirtualBox saved state", magics: ["\x7fVirtualBox SavedState"] },
  { kind: "a Hyper-V saved state (.vmrs)", magics: ["\x14\x20\x28\x01"] },
  { kind: "a guest saved by Xen", magics: ["Xen saved domain", "LinuxGuestRecord"] },
  { kind: "an EnCase evidence file", magics: ["EVF\t\r\n", "EVF2\r\n"] },
  { kind: "a disk image", magics: ["QFI\xfb", "KDMV", "vhdxfile", "conectix"] },
  { kind: "a zip archive", magics: ["PK\x03\x04"], advice: UNPACK },
  { kind: "a 7z archive", magics: ["7z\xbc\xaf\x27\x1c"], advice: UNPACK },
  { kind: "a RAR archive", magics: ["Rar!\x1a\x07"], advice: UNPACK },
  { kind: "a tar archive", magics: ["ustar"], offset: 257, advice: UNPACK },
  { kind: "compressed with gzip", magics: ["\x1f\x8b\x08"], advice: UNPACK },
  { kind: "compressed with xz", magics: ["\xfd7zXZ\0"], advice: UNPACK },
  { kind: "compressed with zstd", magics: ["\x28\xb5\x2f\xfd"], advice: UNPACK },
  { kind: "compressed with bzip2", magics: ["1AY&SY"], offset: 4, advice: UNPACK },
  { kind: "compressed with LZ4", magics: ["\x04\x22\x4d\x18"], advice: UNPACK },
];

/** With `compress=1`, LiME writes a zlib stream, which has no magic of its own. */
function isDeflatedLime(head: Buffer): boolean {
  try {
    return inflateSync(head, { finishFlush: constants.Z_SYNC_FLUSH }).toString("latin1", 0, 4) === LIME_MAGIC;
  } catch {
    return false;
  }
}

/** What the first bytes of a file say that it is. Raw memory has no such signature. */
export function signatureOf(head: Buffer): Signature | undefined {
  if (isDeflatedLime(head)) return { kind: "a LiME capture that is compressed with zlib", magics: [], advice: UNPACK };
  const text = head.toString("latin1");
  return SIGNATURES.find(({ magics, offset }) => magics.some((magic) => text.startsWith(magic, offset)));
}

export function detectFormat(file: ReadOnlyFile): Format {
  const head = Buffer.alloc(Math.min(HEAD_SIZE, file.size));
  file.readAt(0, head);
  const found = signatureOf(head);
  if (found === undefined) return "raw";
  if (found.format) return found.format;
  throw new VmiError("VMI_BAD_IMAGE", `${file.path}: this is ${found.kind}; ${found.advice ?? READABLE}`);
}
