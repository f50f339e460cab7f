import type { Disk } from "@guestio/disk";
import { type SavedState, StateReader } from "@guestio/errors";
import { type BounceBuffer, BouncePool } from "@guestio/guestmem";
import { Medium } from "../blocks.ts";
import { type Identity, LogicalUnit, type ModePage } from "../logical-unit.ts";
import type { OperationTable } from "../operation.ts";
import { type Sense, Senses } from "../sense.ts";
import { blockDescriptorOf, modeFlagsOf, modePagesOf, vitalPagesOf } from "./pages.ts";
import { WRITE_CACHE_MODES, WriteCache } from "./write-cache.ts";

const MIN_BLOCK_SIZE = 512;
/** Commands that need memory of ours work in parts of this length, and wait for each other beyond the budget. */
const PART_LENGTH = 256 * 1024;
const POOL_BUDGET = 4 * 2 ** 20;
const SBC_3 = 0x04c0;
const STATE = { kind: "scsi-disk", version: 1 };

/** A direct access block device, as in SBC-3. */
export class BlockDevice extends LogicalUnit {
  readonly identity: Identity = { peripheral: 0, isRemovable: false, product: "DISK", commandSet: SBC_3 };
  readonly medium: Medium;
  readonly cache: WriteCache;
  #knownSize: number;
  #pool: BouncePool | undefined;

  constructor(disk: Disk, serial: string, operations: OperationTable<BlockDevice>) {
    super(serial, operations);
    this.medium = new Medium(disk, Math.max(disk.sectorSize, MIN_BLOCK_SIZE));
    this.cache = new WriteCache(disk);
    this.#knownSize = this.medium.disk.size;
  }

  /** READ CAPACITY gives the address of the last block, and so cannot describe an empty disk. */
  whyNotReady(): Sense | undefined {
    return this.#knownSize < this.medium.blockSize ? Senses.mediumNotPresent : undefined;
  }

  noticeResize(): void {
    const { size } = this.medium.disk;
    if (size === this.#knownSize) return;
    this.#knownSize = size;
    this.attend("capacityChanged");
  }

  vitalPages(): [number, Uint8Array][] {
    return vitalPagesOf(this.medium);
  }

  modePages(): ModePage[] {
    return modePagesOf(this.cache);
  }

  get modeFlags(): number {
    return modeFlagsOf(this.medium);
  }

  blockDescriptor(isLong: boolean): Uint8Array {
    return blockDescriptorOf(this.medium, isLong);
  }

  /** Lends `use` a buffer of whole blocks, which is no longer than `length`. */
  async withBuffer(length: number, use: (buffer: BounceBuffer) => Promise<void>): Promise<void> {
    this.#pool ??= new BouncePool({ budget: POOL_BUDGET });
    const buffer = await this.#pool.acquire(Math.min(length, Math.max(PART_LENGTH, this.medium.blockSize)));
    try {
      await use(buffer);
    } finally {
      this.#pool.release(buffer);
    }
  }

  save(): SavedState {
    this.noticeResize();
    const { mode: writeCache, hasUntoldLoss } = this.cache;
    return { ...STATE, ...this.saveShared(), ...this.#description(), writeCache, hasUntoldLoss };
  }

  restore(state: unknown): void {
    const saved = StateReader.open(state, STATE.kind, STATE.version);
    for (const [key, value] of Object.entries(this.#description())) saved.expect(key, value);
    const cache = {
      mode: saved.choice("writeCache", WRITE_CACHE_MODES),
      hasUntoldLoss: saved.boolean("hasUntoldLoss"),
    };
    this.restoreShared(saved);
    Object.assign(this.cache, cache);
    this.#knownSize = this.medium.disk.size;
  }

  /** What an initiator reads once and then relies on. */
  #description() {
    const { disk, blockSize } = this.medium;
    return { diskSize: disk.size, blockSize, readOnly: disk.readOnly };
  }
}
