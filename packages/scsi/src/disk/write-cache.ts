import { type Completion, type Disk, DiskError, sharedFlushOf } from "@guestio/disk";
import type { Task } from "../task.ts";

/**
 * With "unannounced" the initiator has not shown that it knows of the cache, so each write is durable before it ends.
 * The cache comes on when the initiator reads the caching page, or sends SYNCHRONIZE CACHE.
 */
export type WriteCacheMode = "on" | "off" | "unannounced";
export const WRITE_CACHE_MODES: readonly WriteCacheMode[] = ["on", "off", "unannounced"];

/** Whether writes wait for a flush, and the flushes themselves. SBC-3, section 4.15. */
export class WriteCache {
  mode: WriteCacheMode = "unannounced";
  /** A flush has failed that the initiator did not ask for, or had given up on. Its next one has to tell it. */
  hasUntoldLoss = false;
  readonly #disk: Disk;
  readonly #flush: (completion: Completion) => void;

  constructor(disk: Disk) {
    this.#disk = disk;
    this.#flush = sharedFlushOf(disk).forPollingCaller();
  }

  get isOn(): boolean {
    return this.mode === "on";
  }

  announce(): void {
    if (this.mode === "unannounced") this.mode = "on";
  }

  /** Notes that `task` changes the disk, and says whether the change has to be durable when it ends. */
  admit(task: Task): boolean {
    task.activity = "write";
    if (this.mode === "on") task.cachedIn = this;
    return this.mode !== "on";
  }

  /** An initiator sends no flush once the cache is off, so what that holds is flushed here. */
  select(isOn: boolean, task: Task): Promise<void> | undefined {
    const wasOn = this.isOn;
    this.mode = isOn ? "on" : "off";
    return wasOn && !isOn ? this.flushFor(task) : undefined;
  }

  /** The initiator's own flush. It ends the task. */
  synchronize(task: Task): void {
    this.announce();
    task.activity = "flush";
    const reject = (error: unknown) => {
      this.hasUntoldLoss = task.isAborted;
      task.reject(error);
    };
    this.#flush({ resolve: () => (this.hasUntoldLoss ? reject(this.#earlierFailure()) : task.resolve()), reject });
  }

  /** A flush that is only a step of some other command. */
  async flushFor(task: Task): Promise<void> {
    try {
      await sharedFlushOf(this.#disk).flush();
    } catch (error) {
      this.hasUntoldLoss = true;
      task.activity = "flush";
      throw error;
    }
  }

  #earlierFailure(): DiskError {
    return new DiskError("DISK_IO", `${this.#disk.name}: an earlier flush failed, so writes may be lost`);
  }
}
