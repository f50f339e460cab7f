import { isDeepStrictEqual } from "node:util";
import { type Disk, FileDisk, openFile } from "@guestio/disk";
import { invalidArgument } from "@guestio/errors";
import { formatBytes, type OpenDiskOptions, openDisk, parseSource } from "@guestio/source";
import { changesData } from "../jobs/job.ts";
import { isPath } from "../jobs/paths.ts";
import type { Runner } from "../load/load.ts";
import type { Task } from "../load/task.ts";
import { loadsOn, type RunOptions, runTogether } from "../load/together.ts";
import type { Entry } from "../results/entries.ts";
import type { Outcome } from "../results/result.ts";
import { checkNothingToLose, checkNotMounted } from "./guard.ts";
import { type Growth, grow, growthFor, statusOf } from "./lay-out.ts";
import { mayClash, placeOn } from "./place.ts";
import type { Assignment, Stage } from "./plan.ts";
import { byTarget, identityOf, type Users } from "./target.ts";
import { warmUp } from "./warm-up.ts";
import type { Workers } from "./worker-runner.ts";

export interface SessionOptions {
  /** Write even to a target that holds a file system or the like. */
  readonly force: boolean;
  /** Make and change no file. */
  readonly readOnly: boolean;
  readonly signal: AbortSignal | undefined;
  note(text: string): void;
}

/** Opens the sources that jobs name, and runs stages on them. */
export class Session implements AsyncDisposable {
  readonly #options: SessionOptions;
  /** By identity. A disk stays open until a job needs it opened otherwise, so `ram:` keeps its data between stages. */
  readonly #disks = new Map<string, { readonly disk: Disk; readonly options: OpenDiskOptions }>();
  readonly #written = new Set<string>();
  #workers: Workers | undefined;

  constructor(options: SessionOptions) {
    this.#options = options;
  }

  /** Checks every target of the whole run before it changes any, and then lays out the files. */
  async prepare(stages: readonly Stage[]): Promise<void> {
    const { force, readOnly, signal, note } = this.#options;
    const growths: Growth[] = [];
    for (const [identity, users] of byTarget(stages.flat())) {
      const { source } = users[0];
      const writers = users.filter(({ job }) => changesData(job));
      if (writers.length > 0) this.#written.add(identity);
      const growth = isPath(source) ? await growthFor(users) : undefined;
      if (growth && readOnly && growth.from === 0) {
        throw invalidArgument(`${source} would have to be laid out, which --readonly forbids`);
      }
      if (growth && !readOnly) growths.push(growth);
      if (!force) for (const writer of distinctOpenings(writers)) await this.#guard(writer);
    }
    await this.#closeFiles();
    for (const growth of growths) {
      if (signal?.aborted) return;
      note(`laying out ${growth.path} (${formatBytes(growth.to)})`);
      await grow(growth, signal);
    }
  }

  /** Gives an entry for each copy, in the stage's order. */
  async run(stage: Stage, group: number, onProgress: RunOptions["onProgress"]): Promise<Entry[]> {
    try {
      const runners = await this.#ready(stage);
      const outcomes = await runTogether([...runners.values()], { signal: this.#options.signal, onProgress });
      const outcomeOf = new Map([...runners.keys()].map((assignment, index) => [assignment, outcomes[index]]));
      return stage.map((each) => ({ job: each.job, group, copies: 1, outcome: outcomeOf.get(each) as Outcome }));
    } finally {
      await this.#closeFiles();
    }
  }

  async [Symbol.asyncDispose](): Promise<void> {
    await this.#workers?.close();
    for (const identity of this.#disks.keys()) await this.#close(identity);
  }

  async #guard(writer: Assignment): Promise<void> {
    const { source, open } = writer;
    const { kind } = parseSource(source);
    if (kind === "ram" || kind === "null" || (kind === "path" && !(await statusOf(source)))) return;
    if (kind === "path") {
      await this.#closeFiles();
      await checkNotMounted(source);
      // Naming an image's format says that the job is meant for the disk inside it.
      const isBare = (open.format ?? "raw") === "raw";
      await using bare = await (isBare
        ? openFile(source, { readOnly: true })
        : openDisk(source, { format: open.format, readOnly: true }));
      await checkNothingToLose(source, bare);
      if (open.layers === undefined || bare.size === 0) return;
    }
    await checkNothingToLose(source, await this.#open(writer));
  }

  async #open({ source, open }: Assignment): Promise<Disk> {
    const identity = identityOf(source);
    const options = { ...open, readOnly: !this.#written.has(identity) };
    const kept = this.#disks.get(identity);
    if (kept && opensAlike(source, kept.options, options)) return kept.disk;
    await this.#close(identity);
    const disk = await openDisk(source, options);
    this.#disks.set(identity, { disk, options });
    return disk;
  }

  async #close(identity: string): Promise<void> {
    const kept = this.#disks.get(identity);
    this.#disks.delete(identity);
    await kept?.disk.close();
  }

  /** The next stage may reach the same file another way, as the backing file of an image. */
  async #closeFiles(): Promise<void> {
    for (const identity of this.#disks.keys()) if (isPath(identity)) await this.#close(identity);
  }

  /** Several jobs on raw files get a thread each. Jobs on any other source share its disk on this thread. */
  async #ready(stage: Stage): Promise<Map<Assignment, Runner>> {
    const runners = new Map<Assignment, Runner>();
    const forWorkers = new Map<Assignment, Task>();
    for (const planned of byTarget(stage).values()) {
      // A blocking engine would hold up the other jobs on this thread. A job that gets a worker takes it up there.
      const users = stage.length > 1 ? withoutBlocking(planned) : planned;
      const [first] = users;
      const disk = await this.#open(first);
      // A layer might count these reads, or fail them.
      if (isPath(first.source) && first.open.layers === undefined) await warmUp(disk, first.job.depth);
      const tasks = await placeOn(disk, users, this.#options.note);
      const isRaw = disk instanceof FileDisk && users.every(({ open }) => sameContents(open, first.open));
      if (isRaw && stage.length > 1 && !mayClash(tasks, disk)) {
        for (const [index, user] of planned.entries()) forWorkers.set(user, tasks[index] as Task);
        continue;
      }
      if (isPath(first.source) && users.some((user, index) => user !== planned[index])) {
        this.#options.note(
          `jobs on ${first.source} share a thread, so they run on the default engine, which never blocks`,
        );
      }
      checkOpenAlike(users);
      for (const [index, load] of loadsOn(disk, tasks).entries()) runners.set(planned[index] as Assignment, load);
    }
    if (forWorkers.size === 0) return runners;

    this.#workers ??= new (await import("./worker-runner.ts")).Workers();
    const orders = [...forWorkers].map(([{ source, open, job }, task]) => {
      return { source, task, open: { ...open, format: "raw", shared: true, readOnly: !changesData(job) } as const };
    });
    const started = await this.#workers.prepare(orders);
    for (const [index, user] of [...forWorkers.keys()].entries()) runners.set(user, started[index] as Runner);
    return runners;
  }
}

function withoutBlocking([first, ...others]: Users): Users {
  const changed = (user: Assignment) =>
    user.open.engine === "sync" || user.open.engine === "mmap"
      ? { ...user, open: { ...user.open, engine: undefined } }
      : user;
  return [changed(first), ...others.map(changed)];
}

const sameContents = (one: OpenDiskOptions, other: OpenDiskOptions) =>
  one.format === other.format && isDeepStrictEqual(one.layers, other.layers);

/** The engine and the cache mode matter only to a file, and to a module, which is told them. */
const opensAlike = (source: string, one: OpenDiskOptions, other: OpenDiskOptions) =>
  ["path", "module"].includes(parseSource(source).kind) ? isDeepStrictEqual(one, other) : sameContents(one, other);

const distinctOpenings = (users: readonly Assignment[]) =>
  new Map(users.map((user) => [JSON.stringify([user.open.format, user.open.layers]), user])).values();

function checkOpenAlike([first, ...others]: Users): void {
  const how = ({ open }: Assignment) => ({ ...open, sectorSize: undefined });
  const odd = others.find((other) => !opensAlike(first.source, how(other), how(first)));
  if (odd === undefined) return;
  const jobs = `${first.job.name} and ${odd.job.name}`;
  throw invalidArgument(`${jobs} share ${first.source}, so they must agree on ioengine, direct, format and layer`);
}
