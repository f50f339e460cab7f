import { isAbsolute, join } from "node:path";
import { invalidArgument } from "@guestio/errors";
import { fileCountOf, type Job } from "../jobs/job.ts";
import { asPath, isPath } from "../jobs/paths.ts";
import { FILE_KEYWORD } from "../jobs/variables.ts";
import { type Copy, hasOwnSize, regionOf } from "../load/task.ts";

const SECTOR_SIZE = 512;
/** These store nothing, and are no disks. */
const NULL_DEVICES = ["/dev/null", "/dev/zero"];

/** Long enough for every copy and file of the job. */
function nullSourceFor(copy: Copy, reason: string): string {
  const { job } = copy;
  if (!hasOwnSize(job)) throw invalidArgument(`${job.name}: ${reason} needs a size in bytes`);
  const last = { ...copy, copy: job.copies - 1, file: 0, fileCount: fileCountOf(job) };
  const { offset, length } = regionOf(last, job.fileSize?.max ?? 0);
  return `null:${Math.ceil((offset + length) / SECTOR_SIZE) * SECTOR_SIZE}`;
}

/** As in fio, copies share out the directories, unless they name their files. */
export function directoryOf({ job: { directories, filenames }, copy }: Pick<Copy, "job" | "copy">): string | undefined {
  return directories?.[filenames ? 0 : copy % directories.length];
}

function generatedNames({ filenameFormat, heading, fileCount }: Job, copy: number): string[] {
  return Array.from({ length: fileCount }, (_, file) => {
    const values: Record<string, string | number> = { jobname: heading, jobnum: copy, filenum: file };
    return asPath(filenameFormat.replace(FILE_KEYWORD, (_, keyword: string) => `${values[keyword]}`));
  });
}

/** The options of fio's rbd engine, as a source. */
function rbdSourceFor({ name, cephPool, cephImage, cephUser, cephCluster }: Job): string {
  if (cephPool === undefined || cephImage === undefined) {
    throw invalidArgument(`${name}: ioengine=rbd needs pool and rbdname`);
  }
  const escaped = (text: string) => text.replace(/[\\/@:]/g, "\\$&");
  const user = cephUser === undefined ? "" : `:id=${escaped(cephUser.replace(/^client\./, ""))}`;
  const cluster = cephCluster === undefined ? "" : `:cluster=${escaped(cephCluster)}`;
  const source = `rbd:${escaped(cephPool)}/${escaped(cephImage)}${user}${cluster}`;
  if (isPath(source)) throw invalidArgument(`${name}: ${source} is also the name of a file here`);
  return source;
}

/** What a copy of a job opens. It touches no disk. */
export function sourcesOf(copy: Copy, note: (text: string) => void): string[] {
  const { job } = copy;
  const { name, uri, ioengine } = job;
  if (ioengine === "null") return Array<string>(fileCountOf(job)).fill(nullSourceFor(copy, "ioengine=null"));
  if ((ioengine === "nbd") !== (uri !== undefined)) throw invalidArgument(`${name}: ioengine=nbd and uri go together`);
  if (ioengine === "rbd") return [rbdSourceFor(job)];
  if (job.cephImage !== undefined) throw invalidArgument(`${name}: rbdname is for ioengine=rbd`);
  if (uri !== undefined) {
    if (!/^nbd/i.test(uri) || isPath(uri)) throw invalidArgument(`${name}: the uri "${uri}" is no NBD URI`);
    return [uri];
  }
  const directory = directoryOf(copy);
  return (job.filenames ?? generatedNames(job, copy.copy)).map((file) => {
    if (!isPath(file)) return file;
    const path = isAbsolute(file) && directory === undefined ? file : asPath(join(directory ?? ".", file));
    if (!NULL_DEVICES.includes(path)) return path;
    note(`${path} runs as a null: disk, which makes no system calls`);
    return nullSourceFor(copy, path);
  });
}
