// Compressed files and archives: how to tell them, and how to get at the disk inside.
import { spawn } from "node:child_process";
import { once } from "node:events";
import { extname } from "node:path";
import { Readable } from "node:stream";
import { pipeline } from "node:stream/promises";
import { createGunzip } from "node:zlib";
import { DiskError } from "@guestio/disk";
import { codeOf, messageOf, printable, shellWord } from "@guestio/errors";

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

/** The most that `xz -9` needs is 65 MiB a thread. With a limit, xz uses fewer threads before it gives up. */
const PROGRAMS = {
  xz: { args: ["-dc", "-T0", "--memlimit-decompress=160MiB"], from: "xz-utils" },
  zstd: { args: ["-dc", "--memory=128MB"], from: "zstd" },
} as const;
const MAX_COMPLAINT = 2000;

async function* throughProgram(program: keyof typeof PROGRAMS, packed: AsyncIterable<Uint8Array>) {
  const { args, from } = PROGRAMS[program];
  // These variables add options, which could change what the program writes.
  const child = spawn(program, args, { env: { ...process.env, XZ_OPT: "", XZ_DEFAULTS: "" } });
  await once(child, "spawn").catch((error) => {
    throw codeOf(error) === "ENOENT" ? new Error(`that needs the program ${program}; install ${from}`) : error;
  });
  const closed = once(child, "close");
  let complaint = "";
  child.stderr.on("data", (text) => {
    complaint = `${complaint}${text}`.slice(0, MAX_COMPLAINT);
  });
  let inputFailure: unknown;
  pipeline(packed, child.stdin).catch((error) => {
    // A program that has stopped reading says why itself.
    if (error instanceof DiskError) inputFailure = error;
  });
  try {
    yield* child.stdout as AsyncIterable<Uint8Array>;
    const [status, signal] = await closed;
    if (inputFailure) throw inputFailure;
    if (status !== 0)
      throw new Error(printable(complaint.trim().split("\n")[0] || `it ended with ${signal ?? status}`));
  } finally {
    child.kill();
  }
}

function throughGunzip(packed: AsyncIterable<Uint8Array>): AsyncIterable<Uint8Array> {
  const gunzip = createGunzip({ chunkSize: 2 ** 20, readableHighWaterMark: 4 * 2 ** 20 } as object);
  // A failure destroys `gunzip`, and so reaches its reader.
  pipeline(Readable.from(packed), gunzip).catch(() => {});
  return gunzip;
}

/** The bytes inside a compressed stream, which may be several in a row. Damage, or an early end, is an error. */
export async function* unpacked(name: string, compression: Compression, packed: AsyncIterable<Uint8Array>) {
  try {
    yield* compression === "gzip" ? throughGunzip(packed) : throughProgram(compression, packed);
  } catch (cause) {
    if (cause instanceof DiskError) throw cause;
    throw new DiskError("DISK_IO", `${name}: cannot unpack it as ${compression}: ${messageOf(cause)}`, { cause });
  }
}
