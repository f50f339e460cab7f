import { type Completion, type Disk, DiskError, type SharedFlush, sharedFlushOf } from "@guestio/disk";
import { codeOf, messageOf, type StateReader } from "@guestio/errors";
import { NvmeError, refusal } from "./errors.ts";
import { Status } from "./protocol.ts";

/** Section 5.15.2.1: no block is smaller. */
const MIN_BLOCK_SIZE = 512;

/** What SMART counts, of commands that succeeded. */
export const TRAFFIC = ["reads", "writes", "bytesRead", "bytesWritten"] as const;
export type Traffic = Record<(typeof TRAFFIC)[number], number>;

/** Writes may have been lost. The flushes of those namespaces go on failing until `acknowledge` is called. */
export class FlushFailure extends NvmeError {
  readonly acknowledge: () => void;

  constructor(cause: unknown, acknowledge: () => void) {
    // Whatever the cause, the status must not be one that a driver takes for "there is no cache to flush".
    const status = codeOf(cause) === "DISK_NO_SPACE" ? Status.capacityExceeded : Status.writeFault;
    super("NVME_COMMAND_FAILED", messageOf(cause), { cause, status });
    this.acknowledge = acknowledge;
  }
}

/** A disk, as the guest sees it. */
export class Namespace {
  readonly id: number;
  readonly disk: Disk;
  readonly blockSize: number;
  readonly traffic: Traffic = { reads: 0, writes: 0, bytesRead: 0, bytesWritten: 0 };
  readonly flushes: SharedFlush;
  readonly #flush: (completion: Completion) => void;
  /**
   * How many of the disk's failed flushes the driver knows of. A disk reports a loss once, and that report can miss the
   * driver: it may go to a flush of our own, or a reset may drop its completion. The driver then flushes again.
   */
  #knownFailures: number;
  #announcedBlocks: number;

  constructor(id: number, disk: Disk) {
    this.id = id;
    this.disk = disk;
    this.blockSize = Math.max(disk.sectorSize, MIN_BLOCK_SIZE);
    this.flushes = sharedFlushOf(disk);
    this.#flush = this.flushes.forPollingCaller();
    this.#knownFailures = this.flushes.failures;
    this.#announcedBlocks = this.blocks;
  }

  get blocks(): number {
    return Math.floor(this.disk.size / this.blockSize);
  }

  /** Whether the size has changed since the last call. */
  takeResize(): boolean {
    const before = this.#announcedBlocks;
    this.#announcedBlocks = this.blocks;
    return this.#announcedBlocks !== before;
  }

  /** Section 4.6.1.2.1. Gives the offset on the disk. */
  offsetOf(lba: number, count: number): number {
    if (lba > this.blocks - count) throw this.#outOfRange(lba, count);
    return lba * this.blockSize;
  }

  /** Section 8.19. */
  checkWritable(): void {
    if (this.disk.readOnly) throw refusal(Status.writeProtected, `namespace ${this.id} is read-only`);
  }

  /** Flushes them all, and ends `completion` after the last. It fails with a `FlushFailure`, and does not throw. */
  static flushAll(namespaces: readonly Namespace[], completion: Completion): void {
    const failed: { namespace: Namespace; failures: number; cause: unknown }[] = [];
    let left = namespaces.length;
    function acknowledge(): void {
      for (const { namespace, failures } of failed) {
        namespace.#knownFailures = Math.max(namespace.#knownFailures, failures);
      }
    }
    function end(): void {
      if (--left > 0) return;
      if (failed[0]) completion.reject(new FlushFailure(failed[0].cause, acknowledge));
      else completion.resolve();
    }
    for (const namespace of namespaces) {
      const known = namespace.#knownFailures;
      const reject = (cause: unknown) => {
        failed.push({ namespace, failures: namespace.flushes.failures, cause });
        end();
      };
      const resolve = () => (namespace.flushes.failures === known ? end() : reject(namespace.#earlierFailure()));
      namespace.#flush({ resolve, reject });
    }
  }

  save(): object {
    return {
      ...this.#description(),
      ...this.traffic,
      announcedBlocks: this.#announcedBlocks,
      owesFlushFailure: this.flushes.failures !== this.#knownFailures,
    };
  }

  /** Checks a state, and gives the function that takes it on. */
  prepareRestore(saved: StateReader): () => void {
    for (const [key, value] of Object.entries(this.#description())) saved.expect(key, value);
    const traffic = TRAFFIC.map((key) => [key, saved.integer(key, Number.MAX_VALUE)]);
    const announcedBlocks = saved.integer("announcedBlocks", Number.MAX_SAFE_INTEGER);
    const owesFlushFailure = saved.boolean("owesFlushFailure");
    return () => {
      Object.assign(this.traffic, Object.fromEntries(traffic));
      this.#announcedBlocks = announcedBlocks;
      if (owesFlushFailure) this.#knownFailures = this.flushes.failures - 1;
    };
  }

  /** What a driver reads once and then relies on. */
  #description() {
    return { diskSize: this.disk.size, blockSize: this.blockSize, readOnly: this.disk.readOnly };
  }

  #outOfRange(lba: number, count: number): NvmeError {
    const problem = `${count} blocks at ${BigInt(lba)} do not fit in the ${this.blocks} of namespace ${this.id}`;
    return refusal(Status.lbaOutOfRange, problem);
  }

  #earlierFailure(): DiskError {
    return new DiskError("DISK_IO", `${this.disk.name}: an earlier flush failed, so writes may be lost`);
  }
}
