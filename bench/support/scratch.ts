import { randomBytes } from "node:crypto";
import { closeSync, constants, fdatasyncSync, mkdtempSync, openSync, readFileSync, rmSync, writeSync } from "node:fs";
import { join } from "node:path";
import { inCheckout, outputOf } from "./programs.ts";

const PAGE = 4096;
const DISK_SIZE = 256 * 2 ** 20;

const folders = new Set<string>();

/** Also drops the files' dirty pages, which the kernel would otherwise write during a later benchmark. */
export function removeScratchFolders(): void {
  for (const folder of folders) rmSync(folder, { recursive: true, force: true });
  folders.clear();
}
process.on("exit", removeScratchFolders);

/** By default it is inside the checkout, as the system's temporary folder is often RAM. It lasts for one row. */
export function scratchFolder(parent = process.env.BENCH_FOLDER ?? inCheckout("node_modules")): string {
  const folder = mkdtempSync(join(parent, ".bench-"));
  folders.add(folder);
  return folder;
}

/** The one file that all contenders of a row use. */
export interface DiskFile {
  readonly path: string;
  /** Runs before each round. It brings back the pages that the kernel has evicted from a cached file. */
  prepare(): void;
}

/** Large writes and read-ahead leave large folios in the page cache, which make a 4 KiB write ten times slower. */
function writeByPages(path: string, content: Uint8Array, { flush }: { flush: boolean }): void {
  const fd = openSync(path, constants.O_WRONLY | constants.O_CREAT);
  for (let at = 0; at < content.length; at += PAGE) writeSync(fd, content, at, Math.min(PAGE, content.length - at), at);
  if (flush) fdatasyncSync(fd);
  closeSync(fd);
}

function fileOf(name: string, content: Uint8Array, cached: boolean): DiskFile {
  const path = join(scratchFolder(), name);
  // The flush allocates every block, so that no contender has to.
  writeByPages(path, content, { flush: true });
  return { path, prepare: () => cached && writeByPages(path, content, { flush: false }) };
}

const randomDisk = () => Buffer.alloc(DISK_SIZE, randomBytes(2 ** 20));

export async function rawFile({ cached }: { cached: boolean }): Promise<DiskFile> {
  const file = fileOf("disk.img", randomDisk(), cached);
  // This asks the kernel to drop the whole file from its cache.
  if (!cached) await outputOf("dd", `if=${file.path}`, "iflag=nocache", "count=0");
  return file;
}

/** Every cluster is allocated, so a write changes no table, and two servers can safely write to this one image. */
export async function cachedQcow2File(): Promise<DiskFile> {
  const folder = scratchFolder();
  const [raw, image] = [join(folder, "source.img"), join(folder, "source.qcow2")];
  writeByPages(raw, randomDisk(), { flush: false });
  await outputOf("qemu-img", "convert", "-f", "raw", "-O", "qcow2", raw, image);
  const content = readFileSync(image);
  rmSync(folder, { recursive: true });
  return fileOf("disk.qcow2", content, true);
}
