import { spawn } from "node:child_process";
import { once } from "node:events";
import { Readable } from "node:stream";
import { pipeline } from "node:stream/promises";
import { createGunzip } from "node:zlib";
import { DiskError } from "@guestio/disk";
import { codeOf, messageOf, printable } from "@guestio/errors";
import type { Compression } from "./packing.ts";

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
