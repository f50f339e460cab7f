import { dirname, normalize } from "node:path";
import { DiskError } from "@guestio/disk";
import type { FileSystem } from "@guestio/service";
import { Medium } from "./medium.ts";
import type { Process, World } from "./world.ts";

interface File {
  readonly number: number;
  /** A text file is written whole, and never changes. */
  readonly content: Medium | string;
}

/** Names of one folder that change in one step. An undefined file removes its name. */
type NameChange = readonly (readonly [path: string, file: File | undefined])[];

const refusal = (path: string, problem: string) => new DiskError("DISK_OPEN_FAILED", `${path}: ${problem}`);

function apply(names: Map<string, File>, change: NameChange): void {
  for (const [path, file] of change) {
    if (file) names.set(path, file);
    else names.delete(path);
  }
}

/**
 * A file system on simulated media. Any call may fail, before or after its work. A power cut keeps any of the changes
 * to a folder that have not been synced.
 */
export class SimulatedFiles {
  readonly #world: World;
  readonly #hasReflinks: boolean;
  readonly #hasLinks: boolean;
  readonly #durable = new Map<string, File>();
  readonly #unsynced = new Map<string, NameChange[]>();
  #names = new Map<string, File>();
  #count = 0;

  constructor(world: World) {
    this.#world = world;
    this.#hasReflinks = world.random.chance(0.3);
    this.#hasLinks = world.random.chance(0.9);
    world.onPowerCut.media.push(() => this.#losePower());
  }

  for(process: Process): FileSystem {
    const call = <Result>(what: string, path: string, work: () => Result) => this.#call(process, what, path, work);
    return {
      stat: (path) => call("stat", path, () => this.#stat(path)),
      resolve: async (path) => normalize(path),
      create: (path) => call("create", path, () => this.#add(path, this.#newMedium(path))),
      open: (path, { readOnly = false, minSize = 0 }) =>
        call("open", path, () => this.#mediumAt(path).open(process, { name: path, readOnly, minSize })),
      readText: (path) => call("read", path, () => String(this.#fileAt(path).content)),
      writeText: (path, text) => call("write", path, () => this.#add(path, text)),
      link: (from, to) => call("link", to, () => this.#link(from, to)),
      rename: (from, to) => call("rename", to, () => this.#change(to, [to, this.#fileAt(from)], [from, undefined])),
      remove: (path) => call("remove", path, () => this.#change(path, [path, undefined])),
      syncFolderOf: (path) => call("sync", dirname(path), () => this.#sync(dirname(path), 1)),
      clone: (from, to) =>
        call("clone", to, () => {
          if (this.#hasReflinks) this.#mediumAt(to).copyFrom(this.#mediumAt(from));
          return this.#hasReflinks;
        }),
    };
  }

  async #call<Result>(process: Process, what: string, path: string, work: () => Result): Promise<Result> {
    const world = this.#world;
    await new Promise<void>((resolve) => world.sometime(resolve));
    if (!process.isAlive) throw new DiskError("DISK_IO", `${path}: its process was killed`);
    const fails = world.fails();
    const isDone = !fails || world.random.chance(0.5);
    if (fails || !["stat", "open", "read"].includes(what)) {
      world.note(`${what} ${path}${fails ? ` fails, and is ${isDone ? "done" : "not done"}` : ""}`);
    }
    if (!fails) return work();
    if (isDone) work();
    throw new DiskError("DISK_IO", `${path}: a ${what} failed`);
  }

  #stat(path: string) {
    const file = this.#names.get(normalize(path));
    // Only folders have no dot in their name.
    if (!file && path.includes(".")) return undefined;
    const revision = String(typeof file?.content === "object" ? file.content.revision : 0);
    return { isFile: file !== undefined, identity: String(file?.number ?? path), revision, device: "1", isOurs: true };
  }

  #fileAt(path: string): File {
    const file = this.#names.get(normalize(path));
    if (!file) throw refusal(path, "there is no such file");
    return file;
  }

  #mediumAt(path: string): Medium {
    return this.#fileAt(path).content as Medium;
  }

  #newMedium(name: string): Medium {
    return new Medium(this.#world, name, { size: 0, sectorSize: 512, isLocalFile: true });
  }

  #add(path: string, content: File["content"]): void {
    if (this.#names.has(path)) throw refusal(path, "it exists");
    this.#change(path, [path, { number: ++this.#count, content }]);
  }

  #link(from: string, to: string): void {
    if (!this.#hasLinks) throw refusal(to, "the file system has no links");
    if (this.#names.has(to)) throw refusal(to, "it exists");
    this.#change(to, [to, this.#fileAt(from)]);
  }

  #change(path: string, ...change: NameChange): void {
    apply(this.#names, change);
    if (!this.#unsynced.get(dirname(path))?.push(change)) this.#unsynced.set(dirname(path), [change]);
  }

  #sync(folder: string, share: number): void {
    for (const change of this.#unsynced.get(folder) ?? []) {
      if (share === 1 || this.#world.random.chance(share)) apply(this.#durable, change);
    }
    this.#unsynced.delete(folder);
  }

  #losePower(): void {
    for (const folder of this.#unsynced.keys()) this.#sync(folder, this.#world.pick([0, 0.5, 0.9]));
    this.#names = new Map(this.#durable);
  }
}
