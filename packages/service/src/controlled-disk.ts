// What the control socket can do to one disk.
import { type Disk, DiskError, Mutex, roundUp } from "@guestio/disk";
import { invalidArgument, withoutSecrets } from "@guestio/errors";
import { formatBytes, layersWith, parseLayers, parseSize } from "@guestio/source";
import type { HandOver } from "@guestio/virtio";
import { Copy, type CopyKind } from "./copies/copy.ts";
import { ServiceError } from "./errors.ts";
import type { LiveDisk } from "./live/live-disk.ts";
import { Tuning } from "./live/tuning.ts";
import type { BackupOptions } from "./operations.ts";

type Work = (live: LiveDisk, options: BackupOptions, copy: Copy) => Promise<void>;

/** Each is loaded when it is first used. */
export const COPIES: Record<CopyKind, () => Promise<Work>> = {
  snapshot: async () => (await import("./copies/snapshot.ts")).snapshot,
  backup: async () => (await import("./copies/backup.ts")).backup,
  move: async () => (await import("./copies/move.ts")).move,
};

export function parseRate(rate: number | string | undefined): number | undefined {
  if (rate === undefined || rate === "off") return undefined;
  return (typeof rate === "number" ? rate : parseSize(rate.replace(/\/s$/, ""))) || undefined;
}

export class ControlledDisk {
  readonly live: LiveDisk;
  readonly tuning: Tuning;
  readonly #name: string;
  readonly #resizing = new Mutex();
  #copy: Copy | undefined;
  #isLeaving = false;

  constructor(name: string, live: LiveDisk) {
    this.#name = name;
    this.live = live;
    this.tuning = new Tuning(live.disk);
  }

  /** `served` is the top of the stack. The disk may grow while another server has it. */
  handOverFor(served: Disk): HandOver | undefined {
    const { live } = this;
    if (served.readOnly) return undefined;
    return {
      get isHeld() {
        return live.isHeld;
      },
      acquire: () => live.acquire().then(() => served.refreshSize()),
      release: () => this.withoutCopies("the guest has migrated", () => live.release()),
    };
  }

  get runningCopy(): Copy | undefined {
    return this.#copy?.isRunning ? this.#copy : undefined;
  }

  startCopy(id: number, kind: CopyKind, options: BackupOptions): Copy {
    const { live } = this;
    const rate = parseRate(options.rate);
    this.#checkNotCopying();
    if (!live.isHeld || this.#isLeaving) {
      throw new DiskError("DISK_LOCKED", `${this.#name}: the disk is left to another server, or is being closed`);
    }
    const subject = { id, disk: this.#name, kind, file: withoutSecrets(options.file) };
    const guestRequests = () => live.disk.counters.requests;
    this.#copy = new Copy(subject, guestRequests, async (copy) => {
      copy.pace.rate = rate;
      if (parseLayers(live.place.layers).some(({ traits }) => traits.encrypts)) {
        copy.notes.push("the copy is not encrypted, as a layer that holds data lies above the encryption");
      }
      // A resize that was asked for earlier goes first.
      const work = await this.#resizing.run(COPIES[kind]);
      await work(live, options, copy);
    });
    return this.#copy;
  }

  /** Cancels the copy that runs, and lets no other start until `task` has ended. */
  async withoutCopies(why: string, task: () => Promise<void>): Promise<void> {
    this.#isLeaving = true;
    try {
      await this.runningCopy?.cancel(`it was cancelled, as ${why}`);
      await task();
    } finally {
      this.#isLeaving = false;
    }
  }

  /** `served` is the top of the stack, so that every layer learns of the size. */
  async resize(served: Disk, size: number | string): Promise<void> {
    const isRelative = typeof size === "string" && size.trimStart().startsWith("+");
    const bytes = typeof size === "number" ? size : parseSize(size.replace(/^\s*\+/, ""));
    const running = this.runningCopy?.status();
    if (running && !(running.kind === "backup" && this.live.switch.watcher)) this.#checkNotCopying();
    await this.#resizing.run(async () => {
      const next = roundUp(isRelative ? served.size + bytes : bytes, Math.max(512, served.sectorSize));
      if (next < served.size) {
        throw invalidArgument(`${this.#name}: it has ${formatBytes(served.size)}, and a disk in use can only grow`);
      }
      if (next === served.size) return;
      // Encrypted zeroes would have to be written over all the new space.
      await served.resize(next, { uninitialized: true });
      await this.live.gate.flush();
    });
  }

  /** A cut in a layer below the switch changes the disk behind the back of copies and bitmaps. */
  async beforePowerCut(): Promise<void> {
    const { live } = this;
    const isUnseen = layersWith(live.disk, "powerCut").some((layer) => live.isBelowSwitch(layer));
    // A backup only watches the changes that a cut makes, but the others may be exchanging the disk.
    if (isUnseen || this.runningCopy?.status().kind !== "backup") {
      await this.runningCopy?.cancel("it was cancelled by a power cut");
    }
    if (isUnseen) await (await import("./copies/history.ts")).forgetBackups(live);
  }

  #checkNotCopying(): void {
    const running = this.runningCopy?.status();
    if (!running) return;
    const problem = `copy ${running.id}, a ${running.kind} to ${running.file}, is running; wait for it or cancel it`;
    throw new ServiceError("SERVICE_BUSY", `${this.#name}: ${problem}`);
  }
}
