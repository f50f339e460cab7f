import { writeFileSync } from "node:fs";
import { truncate } from "node:fs/promises";
import { join } from "node:path";
import { setImmediate } from "node:timers/promises";
import {
  allParts,
  backendOver,
  Disk,
  DiskError,
  fileLengthOf,
  openFile,
  ramDisk,
  type SeededRandom,
  seededRandom,
  uringProblem,
} from "@guestio/disk";
import { codeOf } from "@guestio/errors";
import { type VolatileDisk, volatile } from "@guestio/layers";
import type { Case } from "./descriptions.ts";

/** Opens the same storage each time that it is called. */
export type Opener = () => Promise<Disk>;

const keepingLength = (disk: Disk, inner: Disk) => Object.assign(disk, { fileLength: () => fileLengthOf(inner) });

/** What a stack stands on: storage that outlasts it, completes requests out of order, fails and loses power. */
export class Media {
  readonly bounceBudget: number | undefined;
  /** How many more requests are served before one fails. */
  failsAfter = Number.POSITIVE_INFINITY;
  readonly #stack: Case["stack"];
  readonly #folder: string;
  readonly #random: SeededRandom;
  readonly #caches = new Set<VolatileDisk>();
  #opened: Disk[] = [];
  #cut: { after: number; readonly seed: number; done?: Promise<void> } | undefined;
  #files = 0;

  constructor(stack: Case["stack"], folder: string) {
    this.#stack = stack;
    this.#folder = folder;
    this.#random = seededRandom(stack.seed);
    this.bounceBudget = stack.smallBouncePools ? 8192 : undefined;
  }

  newPath(): string {
    return join(this.#folder, String(this.#files++));
  }

  /** Without a size it is empty and grows, as an image's file does. */
  async add(size: number | undefined): Promise<Opener> {
    const open = await this.#create(size);
    return async () => {
      const stored = await open();
      this.#opened.push(stored);
      if (!this.#stack.canLosePower) return this.#unreliable(stored);
      const cache = volatile(stored);
      this.#caches.add(cache);
      return this.#unreliable(cache, () => this.#caches.delete(cache));
    };
  }

  /** The power fails once `after` more requests have arrived, or else when the function that it returns is called. */
  planCut(after: number, seed: number): () => Promise<void> {
    this.#cut = { after, seed };
    return () => this.#cutNow();
  }

  /** Closes what a stack that failed has left open, and brings back the power. */
  async reset(): Promise<void> {
    await Promise.allSettled(this.#opened.splice(0).map((disk) => disk.close()));
    this.#caches.clear();
    this.#cut = undefined;
    this.failsAfter = Number.POSITIVE_INFINITY;
  }

  async #cutNow(): Promise<void> {
    const cut = this.#cut;
    if (!cut) return;
    cut.done ??= allParts([...this.#caches].map((cache, index) => cache.powerCut(cut.seed + index, { stayOff: true })));
    await cut.done;
  }

  async #create(size: number | undefined): Promise<Opener> {
    const { medium } = this.#stack;
    const { sectorSize } = medium;
    if (medium.kind === "ram") {
      const ram = ramDisk(size ?? 0, { sectorSize });
      return async () => new Disk(backendOver(ram, { keepOpen: true, submit: (request) => ram.submit(request) }));
    }
    const path = this.newPath();
    writeFileSync(path, "");
    await truncate(path, size ?? 0);
    const engine = medium.engine === "io_uring" && uringProblem() ? "threads" : medium.engine;
    const options = { engine, sectorSize, bounceBudget: this.bounceBudget };
    // Not every file system has O_DIRECT.
    return () =>
      openFile(path, { ...options, direct: medium.direct }).catch((error) =>
        codeOf(error) === "DISK_UNSUPPORTED" ? openFile(path, options) : Promise.reject(error),
      );
  }

  #unreliable(inner: Disk, onClose?: () => void): Disk {
    const backend = backendOver(inner, {
      submit: async (request) => {
        if (this.#cut && this.#cut.after-- === 0) await this.#cutNow();
        if (this.failsAfter-- === 0) throw new DiskError("DISK_IO", `${inner.name}: the fuzzer failed this request`);
        if (this.#random.chance(0.3)) await setImmediate();
        await inner.submit(request);
      },
    });
    backend.close = () => inner.close().finally(onClose);
    return keepingLength(new Disk(backend), inner);
  }
}
