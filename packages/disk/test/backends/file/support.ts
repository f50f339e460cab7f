import { createCipheriv } from "node:crypto";
import { truncateSync, writeFileSync } from "node:fs";
import { GuestMemory, PagedRange, RequestBuffers } from "@guestio/guestmem";
import { onTestFinished } from "vitest";
import { CHECKOUT } from "../../../../../test/support/run.ts";
import { scratchFile } from "../../../../../test/support/scratch.ts";
import { openFile } from "../../../src/index.ts";

export const ENGINES = ["io_uring", "threads", "sync", "adaptive", "mmap"];
export const MiB = 2 ** 20;

/** Bytes in which no two sectors are alike. */
export const noise = (length, seed = 1) =>
  createCipheriv("aes-128-ctr", Buffer.alloc(16, seed), Buffer.alloc(16)).update(Buffer.alloc(length));

/** A file that holds `content`, or a hole of that many bytes. */
export function fileWith(content, path = scratchFile()) {
  writeFileSync(path, typeof content === "number" ? "" : content);
  if (typeof content === "number") truncateSync(path, content);
  return path;
}

export async function opened(path, options) {
  const disk = await openFile(path, options);
  onTestFinished(() => disk.close());
  return disk;
}

/** Buffers over pages of which no two are neighbours. */
export function scattered(length, offset = 0) {
  const count = Math.ceil((offset + length) / 4096);
  const pages = Array.from({ length: count }, (_, index) => 2 * (count - 1 - index));
  return new RequestBuffers(GuestMemory.allocate(count * 8192), new PagedRange(offset, length, pages), {
    writable: true,
  });
}

export function holding(bytes, offset = 0) {
  const buffers = scattered(bytes.length, offset);
  buffers.writeAt(0, bytes);
  return buffers;
}

export function bytesOf(buffers) {
  const bytes = Buffer.alloc(buffers.length);
  buffers.readAt(0, bytes);
  return bytes;
}

export async function readAll(disk, offset = 0, length = disk.size - offset) {
  const buffers = scattered(length);
  buffers.fillAt(0, 0xee);
  await disk.read(offset, buffers);
  return bytesOf(buffers);
}

/** A program that uses the built package, as a file. */
export function program(body) {
  const imports = `
    import { openDisk } from "${CHECKOUT}dist/disk.js";
    import { GuestMemory, PagedRange, RequestBuffers } from "${CHECKOUT}dist/guestmem.js";`;
  return fileWith(`${imports}\n${body}`, scratchFile("program.mjs"));
}
