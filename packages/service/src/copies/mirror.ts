// Brings a target level with a disk that is being written. Passes copy what changed during the pass before. Once they
// stop getting shorter the mirror is in step: the guest's changes are copied before they end, so no new work is left.
import {
  type Completion,
  DirtyBitmap,
  type Disk,
  eachInFlight,
  forward,
  InFlight,
  lengthOf,
  RangeLock,
  roundUp,
} from "@guestio/disk";
import { ServiceError } from "../errors.ts";
import type { Change, ChangeWatcher } from "../live/switch.ts";
import { unlessAborted, within } from "../waiting.ts";
import type { Copy } from "./copy.ts";
import { blockSizeOf, blocksOf, type Piece, PieceCopier, piecesOf, type Range } from "./pieces.ts";

const FIRST_PASS_DEPTH = 4;
const LATER_PASS_DEPTH = 16;
/** With no more than this left, another pass would gain nothing. */
const LITTLE_BYTES = 4 * 2 ** 20;
/** The longest that a change waits for the target. After that the mirror falls out of step, and tries again. */
const PATIENCE_MS = 1000;
const MAX_ATTEMPTS = 5;

export interface MirrorTarget {
  readonly disk: Disk;
  readonly holeSize: number;
  readonly isZeroed: boolean;
  /** Called before bytes go to `disk`. It may refuse. */
  beforeWriting(bytes: number): Promise<void> | void;
}

export class Mirror implements ChangeWatcher {
  readonly #source: Disk;
  readonly #target: MirrorTarget;
  readonly #copy: Copy;
  readonly #copier: PieceCopier;
  readonly #size: number;
  readonly #blockSize: number;
  /** Held from the read of a range to its write, so that old data never lands on new. */
  readonly #lock = new RangeLock();
  readonly #following = new InFlight();
  /** What is left for the next pass. */
  #dirty: DirtyBitmap;
  /** What has been followed in step during this pass, so that the pass cannot trust what it knew of holes there. */
  #followed: DirtyBitmap;
  #isInStep = false;

  /** No change may be in flight. */
  constructor(source: Disk, target: MirrorTarget, copy: Copy) {
    this.#source = source;
    this.#target = target;
    this.#copy = copy;
    this.#copier = new PieceCopier(source, target.disk, target.holeSize);
    this.#size = roundUp(source.size, target.disk.sectorSize);
    this.#blockSize = Math.max(blockSizeOf(source), target.disk.sectorSize);
    this.#dirty = this.#newBitmap();
    this.#followed = this.#newBitmap();
  }

  start(change: Change, completion: Completion): void {
    const blocks = blocksOf(change.offset, lengthOf(change), this.#blockSize, this.#size);
    // A change that fails may have landed too.
    forward(this.#source, change, {
      resolve: () => this.#changed(blocks, () => completion.resolve()),
      reject: (error) => this.#changed(blocks, () => completion.reject(error)),
    });
  }

  /** Resolves when the mirror is in step, and the target is flushed but for the latest changes. */
  async converge(): Promise<void> {
    await this.#firstPass();
    for (let attempt = 0; attempt < MAX_ATTEMPTS; attempt++) {
      for (let before = Number.POSITIVE_INFINITY; ; ) {
        const left = this.#dirty.dirtyBytes;
        if (left <= LITTLE_BYTES || left > before / 2) break;
        before = left;
        await this.#laterPass();
      }
      await this.#target.disk.flush();
      this.#isInStep = true;
      await this.#laterPass();
      await this.#following.settled();
      await this.#target.disk.flush();
      if (this.#isInStep) return;
    }
    throw new ServiceError("SERVICE_TOO_SLOW", `${this.#target.disk.name}: it cannot keep up with the guest's writes`);
  }

  /** Makes the target equal and durable. No change may be in flight. */
  async finish(): Promise<void> {
    await this.#following.settled();
    await this.#laterPass();
    await this.#target.disk.flush();
    this.#copy.signal.throwIfAborted();
  }

  #newBitmap(): DirtyBitmap {
    return new DirtyBitmap(this.#size, { granularity: this.#blockSize });
  }

  #changed({ offset, length }: Range, end: () => void): void {
    if (!this.#isInStep || this.#copy.signal.aborted) {
      this.#dirty.mark(offset, length);
      end();
      return;
    }
    this.#followed.mark(offset, length);
    const followed = this.#lock
      .run(offset, length, "exclusive", () => this.#copier.copyRange({ offset, length }))
      .catch((error) => this.#copy.stop(error))
      .finally(this.#following.enter());
    void within(PATIENCE_MS, "following a change", followed)
      .catch(() => {
        this.#isInStep = false;
      })
      .then(end);
  }

  async #firstPass(): Promise<void> {
    const copy = this.#copy;
    const { isZeroed, beforeWriting } = this.#target;
    copy.total = this.#size;
    const copyPiece = async (piece: Piece) => {
      await copy.pace.run(piece.isHole ? 0 : piece.length, async () => {
        if (!piece.isHole) {
          await beforeWriting(piece.length);
          this.#dirty.clear(piece.offset, piece.length);
        }
        await this.#copier.copy(piece, isZeroed);
      });
      copy.done += piece.length;
    };
    const pieces = piecesOf(this.#source, [{ offset: 0, length: this.#size }], this.#copier.unit);
    await eachInFlight(pieces, copyPiece, FIRST_PASS_DEPTH);
  }

  /** It is not paced, as it has to outrun the guest. */
  async #laterPass(): Promise<void> {
    const copy = this.#copy;
    const todo = this.#dirty;
    this.#dirty = this.#newBitmap();
    this.#followed = this.#newBitmap();
    copy.total += todo.dirtyBytes;
    const copyPiece = async (piece: Piece) => {
      const { offset, length, isHole } = piece;
      copy.signal.throwIfAborted();
      if (!isHole) await this.#target.beforeWriting(length);
      await this.#lock.run(offset, length, "exclusive", () => {
        const isOutdated = isHole && this.#followed.nextDirty(offset, offset + length) < offset + length;
        return isOutdated ? this.#copier.copyRange(piece) : this.#copier.copy(piece, false);
      });
      copy.done += length;
      if (!isHole) copy.pace.bytes += length;
    };
    const pieces = piecesOf(this.#source, todo.ranges(), this.#copier.unit);
    await unlessAborted(eachInFlight(pieces, copyPiece, LATER_PASS_DEPTH), copy.signal);
  }
}
