import { rm } from "node:fs/promises";
import { allParts, type Disk, FileDisk, openFailure, openFile, roundUp } from "@guestio/disk";
import { codeOf, invalidArgument } from "@guestio/errors";
import { formatBytes, openDisk, parseLayers, parseSource } from "@guestio/source";
import { changesData } from "../jobs/job.ts";
import { isPath } from "../jobs/paths.ts";
import { unlessHung } from "../load/hang.ts";
import { Load, type Runner } from "../load/load.ts";
import { coordinated, regionOf, type Task, taskOf } from "../load/task.ts";
import { type RunOptions, runTogether, withSectorsFor } from "../load/together.ts";
import type { Entry } from "../results/entries.ts";
import type { Outcome } from "../results/result.ts";
import { noteHoles, ThinDiskTracker } from "./allocation.ts";
import { checkNothingToLose, checkNotMounted } from "./guard.ts";
import { type Growth, grow, growthFor, leavesShort, statusOf } from "./lay-out.ts";
import { OpenDisks, opensAlike, sameContents } from "./open-disks.ts";
import { limitsOpenFiles, loadOnOwnFiles, ownFileOf } from "./own-files.ts";
import { mayShareSector, type Placement, placeOn } from "./place.ts";
import type { Assignment, Stage } from "./plan.ts";
import { byTarget, type User, type Users } from "./target.ts";
import { warmUp } from "./warm-up.ts";
import type { Workers } from "./worker-runner.ts";

export interface SessionOptions {
  /** Write even to a target that holds a file system or the like. */
  readonly force: boolean;
  /** Make and change no file. */
  readonly readOnly: boolean;
  /** What to do about thin disks that fill up, if the stages run more than once. */
  readonly thinDisks: "note" | "reset" | undefined;
  readonly signal: AbortSignal | undefined;
  note(text: string): void;
  /** Tells of work that takes time, and has no bearing on the figures. */
  announce(text: string): void;
}

export interface StageOptions extends Pick<RunOptions, "onProgress"> {
  /** The stage that follows, if it carries on from this one. */
  readonly next?: Stage | undefined;
  readonly status?: { readonly intervalMs: number; report(entries: Entry[]): void } | undefined;
}

/** A source in one stage. */
interface Target {
  readonly placements: readonly Placement[];
  /** How to open the disk that its jobs share on this thread. */
  readonly shared: User;
  /** The source is a raw file that each job can open for itself. */
  readonly isForEach: boolean;
  /** The length that a short file grows to as it is written, or 0. */
  readonly minSize: number;
}

/** Opens the sources that jobs name, and runs stages on them. */
export class Session implements AsyncDisposable {
  readonly #options: SessionOptions;
  readonly #disks: OpenDisks;
  readonly #thinTracker = new Map<string, ThinDiskTracker>();
  /** The files that the running stage has opened on this thread for one job. */
  #ownFiles: AsyncDisposable | undefined;
  #workers: Workers | undefined;

  constructor(options: SessionOptions) {
    this.#options = options;
    this.#disks = new OpenDisks(options.note);
  }

  /** Checks every target of the whole run before it changes any, and then lays out the files. */
  async prepare(stages: readonly Stage[]): Promise<void> {
    const { force, readOnly } = this.#options;
    const growths: Growth[] = [];
    for (const [identity, users] of byTarget(stages.flat())) {
      const { source } = users[0];
      if (users.some(({ job }) => changesData(job))) this.#disks.written.add(identity);
      const growth = isPath(source) ? await growthFor(users) : undefined;
      if (growth && readOnly && growth.from === 0) {
        throw invalidArgument(`${source} would have to be laid out, which --readonly forbids`);
      }
      if (growth && !readOnly) growths.push(growth);
      const harmful = force ? [] : users.filter(({ job }) => changesData(job) || job.unlink);
      for (const user of distinctOpenings(harmful)) await this.#unlessHung(source, this.#guard(user));
    }
    await this.#disks.closeFiles();
    await this.#grow(growths);
  }

  /** From here on, each thin disk is emptied again before it is next used, under `--fresh`. */
  startRound(): void {
    for (const thinTracker of this.#thinTracker.values()) thinTracker.isUsed = true;
  }

  /** Gives an entry for each copy, in the stage's order. */
  async run(stage: Stage, { next, onProgress, status }: StageOptions): Promise<Entry[]> {
    const { signal } = this.#options;
    const entriesOf = (outcomes: Outcome[]) =>
      stage.map(({ job, group }, index) => ({ job, group, copies: 1, outcome: outcomes[index] as Outcome }));
    let targets: Target[] | undefined;
    try {
      targets = await this.#unlessHung(stage[0].source, this.#place(stage));
      if (targets === undefined) return [];
      const runners = await this.#unlessHung(stage[0].source, this.#ready(stage, targets));
      const outcomes = await runTogether(runners, {
        signal,
        onProgress,
        status: status && { ...status, report: (outcomes) => status.report(entriesOf(outcomes)) },
      });
      if (outcomes.some(({ error }) => codeOf(error) === "WORKLOAD_DISK_HUNG")) this.#disks.hasHung = true;
      else await this.#noteHolesOfWaiters(targets);
      return entriesOf(outcomes);
    } finally {
      await this.#ownFiles?.[Symbol.asyncDispose]();
      this.#ownFiles = undefined;
      await this.#disks.closeFiles(next && stacksToKeep(stage, next));
      // A file that could not be opened, as one that a guest has locked, must stay.
      if (targets) await unlinkFiles(stage);
    }
  }

  async [Symbol.asyncDispose](): Promise<void> {
    await this.#workers?.close();
    await this.#disks.closeAll();
  }

  #unlessHung<Result>(name: string, work: Promise<Result>): Promise<Result> {
    return unlessHung(name, work).catch((error) => {
      if (codeOf(error) === "WORKLOAD_DISK_HUNG") this.#disks.hasHung = true;
      throw error;
    });
  }

  async #guard(writer: User): Promise<void> {
    const { source, open, job } = writer;
    const { kind } = parseSource(source);
    if (kind === "ram" || kind === "null" || (kind === "path" && !(await statusOf(source)))) return;
    if (kind === "path") {
      await this.#disks.closeFiles();
      await checkNotMounted(source);
      // Naming an image's format says that the job is meant for the disk inside it.
      const isBare = (open.format ?? "raw") === "raw" || job.unlink;
      await using bare = await (isBare
        ? openFile(source, { readOnly: true })
        : openDisk(source, { format: open.format, readOnly: true }));
      await checkNothingToLose(source, bare);
      if (open.layers === undefined || bare.size === 0) return;
    }
    // The job opens the stack again, and a log is never replaced.
    const layers = open.layers?.filter((layer) => !parseLayers([layer])[0]?.traits.logs);
    await checkNothingToLose(source, await this.#disks.open({ source, open: { ...open, layers } }));
  }

  async #grow(growths: readonly Growth[]): Promise<void> {
    const { signal, announce } = this.#options;
    const laidOut = growths.filter((growth) => !leavesShort(growth));
    const isMany = laidOut.length > MAX_FILES_TO_NAME;
    if (isMany) announce(`laying out ${laidOut.length} files`);
    for (const growth of growths) {
      if (signal?.aborted) return;
      if (!isMany && !leavesShort(growth)) announce(`laying out ${growth.path} (${formatBytes(growth.to)})`);
      await grow(growth, signal);
    }
  }

  /** Lays out what an earlier stage has removed or appended to, and places each job. Undefined after an interruption. */
  async #place(stage: Stage): Promise<Target[] | undefined> {
    const { note, readOnly, signal } = this.#options;
    const found: { identity: string; users: Users; growth: Growth | undefined }[] = [];
    for (const [identity, planned] of byTarget(stage)) {
      const users = await withAppendOffsets(planned, note);
      const growth = isPath(identity) && !readOnly ? await growthFor(users) : undefined;
      found.push({ identity, users, growth });
    }
    await this.#grow(found.flatMap(({ growth }) => growth ?? []));
    if (signal?.aborted) return undefined;

    const targets: Target[] = [];
    for (const { identity, users, growth } of found) {
      // A blocking engine would hold up the other jobs on this thread. A job that gets a worker takes it up there.
      const shared = stage.length > 1 ? withoutBlocking(users[0]) : users[0];
      const disk = await this.#disks.open(shared);
      // A module may give back a `FileDisk`, which is not one that a job could open for itself.
      const isBare = disk instanceof FileDisk && isPath(shared.source) && shared.open.layers === undefined;
      const isRaw = isBare && users.every(({ open }) => sameContents(open, shared.open));
      if (!isRaw) checkOpenAlike(shared, users.map(stage.length > 1 ? withoutBlocking : (user) => user));
      const minSize = growth && leavesShort(growth) ? growth.to : 0;
      const thinTracker = this.#thinTrackerOf(identity, shared);
      const resetsThinDisks = this.#options.thinDisks === "reset";
      if (resetsThinDisks && thinTracker?.isUsed) await thinTracker.reset(disk, shared.source);
      const placements = await placeOn(disk, identity, users, minSize, note);
      if (!resetsThinDisks) await thinTracker?.noteIfFilled(disk, placements, note);
      await noteHoles(
        disk,
        placements.filter(({ job }) => job.waitFor === undefined),
        note,
      );

      targets.push({ placements, shared, minSize, isForEach: isRaw && !mayShareSector(placements, disk) });
      if (users.some(({ job, fileCount }) => limitsOpenFiles(job, fileCount))) await this.#disks.close(identity);
    }
    return targets;
  }

  #thinTrackerOf(identity: string, { open }: User): ThinDiskTracker | undefined {
    if (this.#options.thinDisks === undefined || !this.#disks.written.has(identity)) return undefined;
    const key = JSON.stringify([identity, open.format, open.layers]);
    if (!this.#thinTracker.has(key)) this.#thinTracker.set(key, new ThinDiskTracker());
    return this.#thinTracker.get(key);
  }

  /** What a job finds after `wait_for` is known only afterwards. */
  async #noteHolesOfWaiters(targets: readonly Target[]): Promise<void> {
    for (const { placements, shared } of targets) {
      const waiters = placements.filter(
        ({ job, fileCount }) =>
          job.waitFor !== undefined && job.operation === "read" && !limitsOpenFiles(job, fileCount),
      );
      if (waiters.length > 0) await noteHoles(await this.#disks.open(shared), waiters, this.#options.note);
    }
  }

  /** Jobs on raw files open them for themselves, each on a thread if there are several. Others share disks on this one. */
  async #ready(stage: Stage, targets: readonly Target[]): Promise<Runner[]> {
    const { note } = this.#options;
    const filesOf = new Map<Assignment, { target: Target; placement: Placement }[]>(stage.map((each) => [each, []]));
    for (const target of targets) {
      for (const placement of target.placements) {
        (filesOf.get(placement.assignment) ?? [])[placement.file] = { target, placement };
      }
    }
    const files = [...filesOf.values()];
    const tasks = coordinated(
      stage.map((copy, index) => {
        const parts = (files[index] ?? []).map(({ placement: { identity, region, caches } }) => ({
          identity,
          region,
          caches,
        }));
        return taskOf(copy, parts);
      }),
    );
    const jobs = files.map((parts, index) => ({
      task: tasks[index] as Task,
      parts,
      isOnOwnFiles: parts.every(({ target }) => target.isForEach),
    }));
    const sharers = jobs.filter(({ isOnOwnFiles }) => !isOnOwnFiles);
    const workerTasks = jobs
      .filter(({ isOnOwnFiles }) => isOnOwnFiles)
      .map(({ task, parts }) => ({
        task,
        files: parts.map(({ target, placement }) => ownFileOf(placement, target.minSize)),
      }));

    const context = { usage: process.resourceUsage, hasThreadToItself: stage.length === 1, note };
    const runners = new Map<Task, Runner>();
    const shared = new Map<Target, Disk>();
    for (const { task, parts } of sharers) {
      for (const { target } of parts) shared.set(target, shared.get(target) ?? (await this.#share(target, stage)));
      const disks = parts.map(({ target }) => shared.get(target) as Disk);
      runners.set(task, new Load(disks, task, context));
    }
    if (new Set(sharers.map(({ task }) => task.cpus?.join())).size > 1) {
      note("jobs that share a thread run on all the CPUs that any of them names");
    }
    if (workerTasks[0] && stage.length === 1) {
      const own = await loadOnOwnFiles(workerTasks[0].task, workerTasks[0].files, context);
      this.#ownFiles = own;
      return [own.load];
    }
    if (workerTasks.length > 0) {
      this.#workers ??= new (await import("./worker-runner.ts")).Workers(note);
      for (const runner of await this.#workers.prepare(workerTasks)) runners.set(runner.task, runner);
    }
    return tasks.map((task) => runners.get(task) as Runner);
  }

  /** The one disk for all jobs on a source. */
  async #share({ placements, shared, minSize }: Target, stage: Stage): Promise<Disk> {
    const { note } = this.#options;
    const { source, job, open } = shared;
    const disk = await this.#disks.open(shared);
    if (minSize > disk.size) await disk.resize(roundUp(minSize, disk.sectorSize));
    // A layer might count these reads, or fail them.
    if (isPath(source) && open.layers === undefined) await warmUp(disk, job.depth);
    const users = stage.length > 1 ? placements.map(withoutBlocking) : placements;
    if (isPath(source) && users.some((user, index) => user !== placements[index])) {
      note(`jobs on ${source} share a thread, so they run on the default engine, which never blocks`);
    }
    for (const { job, fileCount } of users) {
      if (limitsOpenFiles(job, fileCount)) note(`${job.name}: only raw files are closed for openfiles`);
      if (job.advice === "sequential" || job.advice === "random")
        note(`${job.name}: fadvise_hint reaches only raw files`);
    }
    checkOpenAlike(shared, users);
    return withSectorsFor(disk, placements);
  }
}

const MAX_FILES_TO_NAME = 8;

/** As in fio, `file_append` applies only to regular files. */
async function withAppendOffsets(users: Users, note: (text: string) => void): Promise<Users> {
  const [{ source }] = users;
  if (!users.some(({ job }) => job.append)) return users;
  const status = isPath(source) ? await statusOf(source) : undefined;
  if (!isPath(source) || status?.isFile() === false) {
    note(`file_append has no effect on ${source}, which is no regular file`);
    return users;
  }
  // Each job appends after the one before it.
  let end = status?.size ?? 0;
  const placed = (user: User) => {
    if (!user.job.append) return user;
    const appending = { ...user, appendAt: end };
    const { offset, length } = regionOf(appending, end);
    end = offset + length;
    return appending;
  };
  return [placed(users[0]), ...users.slice(1).map(placed)];
}

/** Layers may hold what the next stage needs, such as an overlay's changes, or add to a log that opening would replace. */
function stacksToKeep(stage: Stage, next: Stage): Set<string> {
  const keepsFile = ({ job, open }: User) => open.layers !== undefined && !job.unlink && !job.append;
  const before = byTarget(stage);
  const kept = [...byTarget(next)].filter(
    ([identity, users]) => users.every(keepsFile) && before.get(identity)?.every(keepsFile),
  );
  return new Set(kept.map(([identity]) => identity));
}

/** Removes the regular files of the jobs that have `unlink`. */
async function unlinkFiles(stage: Stage): Promise<void> {
  const paths = new Set(stage.flatMap(({ job, sources }) => (job.unlink ? sources.filter(isPath) : [])));
  const remove = async (path: string) => {
    if ((await statusOf(path))?.isFile())
      await rm(path).catch((error) => Promise.reject(openFailure(path, "remove", error)));
  };
  await allParts([...paths].map(remove));
}

function withoutBlocking(user: User): User {
  const { engine } = user.open;
  return engine === "sync" || engine === "mmap" ? { ...user, open: { ...user.open, engine: undefined } } : user;
}

const distinctOpenings = (users: readonly User[]) =>
  new Map(users.map((user) => [JSON.stringify([user.open.format, user.open.layers, user.job.unlink]), user])).values();

function checkOpenAlike(first: User, users: readonly User[]): void {
  const how = ({ open }: User) => ({ ...open, sectorSize: undefined });
  const odd = users.find((other) => !opensAlike(first.source, how(other), how(first)));
  if (odd === undefined) return;
  const jobs = `${first.job.name} and ${odd.job.name}`;
  throw invalidArgument(`${jobs} share ${first.source}, so they must agree on ioengine, direct, format and layer`);
}
