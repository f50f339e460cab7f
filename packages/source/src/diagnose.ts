import { mkdtemp, readFile, rm, writeFile } from "node:fs/promises";
import { release } from "node:os";
import { join, resolve } from "node:path";
import { type Disk, type FileOptions, openFailure, openFile, ramDisk } from "@guestio/disk";
import { codeOf, messageOf } from "@guestio/errors";
import { allocateAligned, SharedMemory } from "@guestio/guestmem";
import { addonProblem, librbdProblem } from "@guestio/native";

export interface Finding {
  readonly subject: string;
  readonly works: boolean;
  readonly detail: string;
}

const SIZE = 256 * 1024;
const BLOCK = 4096;

async function attempt(subject: string, trial: () => Promise<string> | string): Promise<Finding> {
  try {
    return { subject, works: true, detail: await trial() };
  } catch (error) {
    return { subject, works: false, detail: messageOf(error) };
  }
}

function needAddon(): void {
  if (addonProblem() !== undefined) throw new Error("it needs the native addon");
}

/** Many requests at once, as a few would not start a worker. */
async function roundTrip(disk: Disk): Promise<void> {
  const written = allocateAligned(SIZE).fill(1);
  const read = allocateAligned(SIZE);
  const offsets = Array.from({ length: SIZE / BLOCK }, (_, index) => index * BLOCK);
  await Promise.all(offsets.map((at) => disk.write(at, written.subarray(at, at + BLOCK))));
  await disk.flush();
  await disk.read(0, read);
  if (Buffer.compare(written, read) !== 0) throw new Error("it read back other bytes than it wrote");
}

async function tryFile(path: string): Promise<Finding[]> {
  const onDisk = (subject: string, options: FileOptions, trial: (disk: Disk) => Promise<string>) =>
    attempt(subject, async () => {
      await writeFile(path, new Uint8Array(SIZE));
      const disk = await openFile(path, { engine: "threads", ...options });
      return roundTrip(disk)
        .then(() => trial(disk))
        .finally(() => disk.close());
    });
  return [
    await onDisk("io_uring engine", { engine: "io_uring" }, async () => "the default"),
    await onDisk("threads engine", {}, async () => "takes over where io_uring cannot run"),
    await onDisk("direct IO", { direct: true }, async (disk) => `in blocks of ${disk.physicalSectorSize} bytes`),
    await onDisk("discard", {}, async (disk) => {
      needAddon();
      await disk.discard(0, SIZE);
      if ((await disk.extents())[0]?.allocated) throw new Error("this file system cannot punch holes");
      return "frees space in a file";
    }),
    await onDisk("file locks", {}, async () => {
      needAddon();
      const refusal = await openFile(path, { engine: "threads" }).then((second) => second.close(), codeOf);
      if (refusal !== "DISK_LOCKED") throw new Error("this file system let a second writer in");
      return "keep a second writer out";
    }),
  ];
}

async function tryFuse(path: string): Promise<string> {
  needAddon();
  const { serveFuse } = await import("@guestio/fuse");
  const disk = ramDisk(BLOCK);
  const written = new Uint8Array(BLOCK).fill(1);
  await disk.write(0, written);
  const server = await serveFuse(disk, { path });
  const read = await readFile(path).finally(server.close);
  if (!read.equals(written)) throw new Error("the file has other bytes than the disk");
  return "for serve --fuse and crash run";
}

function tryLibrbd(): string {
  needAddon();
  const problem = librbdProblem();
  if (problem !== undefined) throw new Error(`for rbd: sources, ${problem}`);
  return "for rbd: sources";
}

/** Tries what guestio needs from the machine, on a scratch file in `folder`. */
export async function diagnose(folder: string): Promise<{ findings: Finding[]; canDoIo: boolean }> {
  const scratch = await mkdtemp(join(folder, ".guestio-doctor-")).catch((error) => {
    throw openFailure(resolve(folder), "make a scratch file in", error);
  });
  const fuse = await attempt("FUSE", () => tryFuse(join(scratch, "served.img")));
  const onFile = await tryFile(join(scratch, "disk.img")).finally(() => rm(scratch, { recursive: true }));
  const problem = addonProblem();
  const detail = problem ?? `on Node ${process.versions.node}, Linux ${release()}, ${process.arch}`;
  const memfd = await attempt("memfd memory", async () => {
    needAddon();
    await SharedMemory.memfd(SIZE).release();
    return "for KVM and vhost-user";
  });
  const librbd = await attempt("librbd", tryLibrbd);
  const findings = [{ subject: "native addon", works: problem === undefined, detail }, ...onFile, memfd, fuse, librbd];
  return { findings, canDoIo: onFile.some(({ works }) => works) };
}
