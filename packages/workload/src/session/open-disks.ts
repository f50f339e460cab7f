import { isDeepStrictEqual } from "node:util";
import type { Disk } from "@guestio/disk";
import { codeOf } from "@guestio/errors";
import { type OpenDiskOptions, openDisk, parseSource } from "@guestio/source";
import { isPath } from "../jobs/paths.ts";
import { unlessHung } from "../load/hang.ts";
import { identityOf, type User } from "./target.ts";

export const sameContents = (one: OpenDiskOptions, other: OpenDiskOptions): boolean =>
  one.format === other.format && isDeepStrictEqual(one.layers, other.layers);

/** The engine and the cache mode matter only to a file, and to a module, which is told them. */
export const opensAlike = (source: string, one: OpenDiskOptions, other: OpenDiskOptions): boolean =>
  ["path", "module"].includes(parseSource(source).kind) ? isDeepStrictEqual(one, other) : sameContents(one, other);

/** A disk stays open until a job needs it opened otherwise, so `ram:` keeps its data between stages. */
export class OpenDisks {
  /** The identities of the sources that any job writes to. */
  readonly written = new Set<string>();
  /** A disk that hangs cannot be closed. Once that has been reported, it is left as it is. */
  hasHung = false;
  readonly #disks = new Map<string, { readonly disk: Disk; readonly options: OpenDiskOptions }>();
  readonly #note: (text: string) => void;

  constructor(note: (text: string) => void) {
    this.#note = note;
  }

  async open({ source, open }: Pick<User, "source" | "open">): Promise<Disk> {
    const identity = identityOf(source);
    const options = { ...open, readOnly: !this.written.has(identity) };
    const kept = this.#disks.get(identity);
    if (kept && opensAlike(source, kept.options, options)) return kept.disk;
    if (kept && options.layers && sameContents(kept.options, options)) {
      this.#note(`a job opens ${source} in another way than the job before it, so its layers start afresh`);
    }
    await this.close(identity);
    const disk = await openDisk(source, options);
    this.#disks.set(identity, { disk, options });
    return disk;
  }

  async close(identity: string): Promise<void> {
    const disk = this.#disks.get(identity)?.disk;
    this.#disks.delete(identity);
    if (disk === undefined) return;
    await unlessHung(disk.name, disk.close()).catch((error) => {
      if (!this.hasHung || codeOf(error) !== "WORKLOAD_DISK_HUNG") throw error;
    });
  }

  /** The next stage may reach the same file another way, as the backing file of an image. */
  async closeFiles(except?: ReadonlySet<string>): Promise<void> {
    for (const identity of this.#disks.keys())
      if (isPath(identity) && !except?.has(identity)) await this.close(identity);
  }

  async closeAll(): Promise<void> {
    for (const identity of this.#disks.keys()) await this.close(identity);
  }
}
