import type { Stats } from "node:fs";
import { type FileHandle, mkdir, open, stat, statfs } from "node:fs/promises";
import { dirname, resolve } from "node:path";
import { DiskError, type FileDisk, openFailure, openFile } from "@guestio/disk";
import { codeOf, invalidArgument } from "@guestio/errors";
import { addonProblem, allocateRange } from "@guestio/native";
import { formatBytes } from "@guestio/source";
import { blockLimitsOf, type Job } from "../jobs/job.ts";
import { Random } from "../load/random.ts";
import { hasOwnSize, newStamp, regionOf } from "../load/task.ts";
import { isPlainNoise, WriteData } from "../load/write-data.ts";
import { recognizeContents } from "./contents.ts";
import { directoryOf } from "./sources.ts";
import type { User, Users } from "./target.ts";

const CHUNK_BYTES = 4 * 2 ** 20;
/** Others may free space while a job fills a file system. */
const FILL_MARGIN = 2 ** 30;

/** A file that has to be made, or made longer. */
export interface Growth {
  readonly path: string;
  readonly exists: boolean;
  readonly from: number;
  readonly to: number;
  /** With `none` and `keep` the file stays short, and the job's writes extend it. */
  readonly method: "data" | Job["allocation"];
  /** The job whose options apply. */
  readonly job: Job;
}

export const leavesShort = ({ method }: Growth): boolean => method === "none" || method === "keep";

export const statusOf = (path: string) =>
  stat(path).catch((error) =>
    codeOf(error) === "ENOENT" ? undefined : Promise.reject(openFailure(path, "open", error)),
  );

const isRaw = ({ open: { format = "raw" } }: User) => format === "raw";

/** The directory that has to exist. As in fio, those that `filename_format` names are made. */
const folderOf = (user: User) =>
  user.job.filenames || user.assignment.isForced || !user.job.filenameFormat.includes("/")
    ? dirname(user.source)
    : (directoryOf(user) ?? (user.source.startsWith("/") ? "/" : "."));

async function checkCanCreate([first]: Users): Promise<void> {
  const { source: path, job } = first;
  const refuse = (reason: string) => invalidArgument(`${job.name}: ${path} does not exist, ${reason}`);
  const folder = folderOf(first);
  if (!(await statusOf(folder))) throw refuse(`and nor does the directory ${folder}`);
  if (/^\/dev\/(?!shm\/|hugepages\/)/.test(resolve(path))) throw refuse("and no file is made among the devices");
  const isNamedAsImage = first.open.format === undefined && /\.(qcow2|vhd)$/i.test(path);
  if (isNamedAsImage || !isRaw(first)) throw refuse("and images are made with guestio image create");
  if (!job.mayCreate) throw refuse("and allow_file_create=0 forbids making it");
  if (job.verifyOnly) throw refuse("so there is nothing to verify");
  if (hasOwnSize(job) || job.fillDevice) return;
  throw refuse(job.size === undefined ? "so the job needs a size" : "so its size cannot be a percentage");
}

async function holdsSomething(path: string): Promise<boolean> {
  await using file = await openFile(path, { readOnly: true });
  return (await recognizeContents(file)) !== undefined;
}

async function freeBytesFor([first]: Users, status: Stats | undefined): Promise<number> {
  const folder = (await statusOf(dirname(first.source))) ? dirname(first.source) : folderOf(first);
  const { bavail, bsize, blocks } = await statfs(status ? first.source : folder);
  return blocks > 0 ? bavail * bsize : Number.POSITIVE_INFINITY;
}

/** Reading space that was never written would not touch the device, so a job that reads or trims needs data. */
function methodFor(users: Users, job: Job): Growth["method"] {
  if (!job.fillDevice && users.some(({ job }) => job.operation !== "write" || job.overwrite)) return "data";
  const method = job.fillDevice || job.createOnOpen ? "none" : job.allocation;
  // A layer takes its size from the file.
  const needsLength = users.some(({ open }) => open.layers !== undefined);
  return needsLength && method === "none" ? "truncate" : needsLength && method === "keep" ? "allocate" : method;
}

/** What a path lacks for the jobs that use it. An image, or a file that holds a file system, is left as it is. */
export async function growthFor(users: Users): Promise<Growth | undefined> {
  const path = users[0].source;
  const status = await statusOf(path);
  if (status && !status.isFile()) return;
  if (!status) await checkCanCreate(users);
  const from = status?.size ?? 0;
  let [to, job] = [from, users[0].job];
  for (const user of users) {
    const { size, fillDevice, verifyOnly, append } = user.job;
    // Where an appending job starts is known only when its turn comes.
    if (verifyOnly || (append && user.appendAt === undefined)) continue;
    const { offset, length } = regionOf(user, from || (typeof size === "number" ? size : 0));
    let end = hasOwnSize(user.job) ? offset + length : 0;
    if (fillDevice && end === 0) end = Math.min(from + (await freeBytesFor(users, status)), 2 ** 50) + FILL_MARGIN;
    if (end > to) [to, job] = [end, user.job];
  }
  if (to === from || !users.every(isRaw) || (from > 0 && (await holdsSomething(path)))) return;

  const method = methodFor(users, job);
  const needed = method === "none" || method === "truncate" ? 0 : to - Math.max(from, 512 * (status?.blocks ?? 0));
  const free = await freeBytesFor(users, status);
  if (needed > free) {
    const amounts = `${formatBytes(needed)} more, and its file system has ${formatBytes(free)} free`;
    throw new DiskError("DISK_NO_SPACE", `${path} needs ${amounts}`);
  }
  return { path, exists: status !== undefined, from, to, method, job };
}

/** The data is what the job would write, so that a disk that compresses or deduplicates treats it alike. */
async function appendData(handle: FileHandle, length: number, job: Job, signal: AbortSignal | undefined) {
  const block = Math.min(isPlainNoise(job) ? CHUNK_BYTES : blockLimitsOf(job).max, length);
  const data = new WriteData(job, job.allRepeatable ? new Random(length) : new Random(newStamp(), newStamp()), block);
  const chunk = new Uint8Array(Math.min(length, block * Math.ceil(CHUNK_BYTES / block)));
  for (let done = 0; done < length && !signal?.aborted; done += chunk.length) {
    const part = chunk.subarray(0, length - done);
    for (let at = 0; at < part.length; at += block) part.set(data.next(Math.min(block, part.length - at)), at);
    await handle.appendFile(part);
  }
}

async function extend(file: FileDisk, handle: FileHandle, growth: Growth, signal: AbortSignal | undefined) {
  const { to, method, job } = growth;
  const from = file.size;
  if (method === "data") return appendData(handle, to - from, job, signal);
  if (method === "keep" && addonProblem() === undefined) return allocateRange(handle.fd, from, to - from, true);
  if (leavesShort(growth)) return;
  await file.resize(to);
  for (let at = from; method === "allocate" && at < to && !signal?.aborted; at += 64 * CHUNK_BYTES) {
    await file.writeZeroes(at, Math.min(64 * CHUNK_BYTES, to - at), { keepAllocated: true });
  }
}

/** Adds to the end of a file, and keeps what it already holds. */
export async function grow(growth: Growth, signal: AbortSignal | undefined): Promise<void> {
  const { path, to, job } = growth;
  const handle = await mkdir(dirname(path), { recursive: true })
    .then(() => open(path, "a"))
    .catch((error) => Promise.reject(openFailure(path, "create", error)));
  try {
    // The disk holds the lock, so that nobody else's file grows under them.
    await using file = await openFile(path, { sectorSize: 1 });
    if (file.size >= to) return;
    await extend(file, handle, growth, signal);
    if (job.flushAfterCreating) await file.flush();
  } catch (error) {
    throw openFailure(path, "lay out", error);
  } finally {
    await handle.close();
  }
}
