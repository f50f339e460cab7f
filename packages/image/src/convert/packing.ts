// Compressed files and archives: how to tell them, and how to get at the disk inside.
import { extname } from "node:path";
import { DiskError } from "@guestio/disk";
import { shellWord } from "@guestio/errors";

export const COMPRESSIONS = ["gzip", "xz", "zstd"] as const;
export type Compression = (typeof COMPRESSIONS)[number];

/** `unpack` is the command for one that we do not unpack, to be followed by the file. */
type Packing = { readonly extensions: readonly string[]; readonly signature: RegExp } & (
  | { readonly name: Compression; readonly unpack?: undefined }
  | { readonly name: string; readonly unpack: string }
);

/** Signatures are matched against the first sector in hexadecimal. */
const PACKINGS: readonly Packing[] = [
  { name: "gzip", extensions: [".gz", ".tgz"], signature: /^1f8b08/ },
  { name: "xz", extensions: [".xz", ".txz"], signature: /^fd377a585a00/ },
  // pzstd starts with a frame that is to be skipped.
  { name: "zstd", extensions: [".zst", ".zstd"], signature: /^(502a4d1804000000.{8})?28b52ffd/ },
  { name: "bzip2", extensions: [".bz2"], signature: /^425a683.314159265359/, unpack: "bzip2 -dk" },
  { name: "lz4", extensions: [".lz4"], signature: /^04224d18/, unpack: "lz4 -d" },
  // This one has no magic number, but its makers agree on the settings, and xz leaves the size open.
  { name: "lzma", extensions: [".lzma"], signature: /^5d0000.{4}f{16}00/, unpack: "xz -dk" },
  { name: "lzip", extensions: [".lz"], signature: /^4c5a495001/, unpack: "lzip -dk" },
  { name: "lzop", extensions: [".lzo"], signature: /^894c5a4f000d0a1a0a/, unpack: "lzop -d" },
  { name: "zip", extensions: [".zip"], signature: /^504b0304/, unpack: "unzip" },
  { name: "7z", extensions: [".7z"], signature: /^377abcaf271c/, unpack: "7z x" },
  { name: "rar", extensions: [".rar"], signature: /^526172211a07/, unpack: "unrar x" },
  { name: "tar", extensions: [".tar", ".ova", ".box"], signature: /^.{514}7573746172/, unpack: "tar -xf" },
];

export function packingOfBytes(start: Uint8Array): Packing | undefined {
  const hex = Buffer.from(start.subarray(0, 512)).toString("hex");
  return PACKINGS.find(({ signature }) => signature.test(hex));
}

export const packingOfName = (name: string): Packing | undefined =>
  PACKINGS.find(({ extensions }) => extensions.includes(extname(name).toLowerCase()));

/** For a source whose bytes are packed, and are not being unpacked. */
export function stillPacked(name: string, packing: Packing): DiskError {
  const remedy =
    packing.unpack === undefined
      ? `it looks like ${packing.name} data; unpack it with --unpack ${packing.name}`
      : `it is a ${packing.name} archive, not a disk; unpack it first with: ${packing.unpack} ${shellWord(name)}`;
  return new DiskError("DISK_UNSUPPORTED", `${name}: ${remedy} (--unpack none takes its bytes as they are)`);
}
