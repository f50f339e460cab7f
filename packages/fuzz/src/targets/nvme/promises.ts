import { expectBytes } from "@guestio/testing";
import type { Medium } from "./medium.ts";

interface Block {
  /** What the last change that was answered put there, unless it may be lost. */
  answered: Uint8Array | undefined;
  /** The driver has been told that this is durable. */
  isPromised: boolean;
}

/** What the driver has been told about one namespace, which its medium is held to. */
export class Promises {
  readonly medium: Medium;
  readonly blockSize: number;
  readonly blocks: Block[];

  constructor(medium: Medium) {
    this.medium = medium;
    this.blockSize = medium.disk.sectorSize;
    this.blocks = Array.from({ length: medium.disk.size / this.blockSize }, (_, lba) => ({
      answered: this.#blockOf(medium.durable, lba).slice(),
      isPromised: true,
    }));
  }

  forget(lba = 0, count = this.blocks.length): void {
    for (let at = lba; at < lba + count; at++) this.blocks[at] = { answered: undefined, isPromised: false };
  }

  noteChange(lba: number, bytes: Uint8Array, isPromised: boolean): void {
    for (let index = 0; index < bytes.length / this.blockSize; index++) {
      this.blocks[lba + index] = { answered: this.#blockOf(bytes, index), isPromised };
    }
  }

  /** Call it as a flush is sent, and call what it returns once that has succeeded. */
  beginFlush(): () => void {
    const covered = [...this.blocks];
    return () => {
      for (const block of covered) block.isPromised = true;
    };
  }

  /** A flush has failed, which speaks for all that was not durable. */
  noteLoss(): void {
    for (const [lba, { isPromised }] of this.blocks.entries()) if (!isPromised) this.forget(lba, 1);
  }

  checkRead(lba: number, bytes: Uint8Array): void {
    for (const [index, { answered, isPromised }] of this.blocks
      .slice(lba, lba + bytes.length / this.blockSize)
      .entries()) {
      // A loss shows in reads before the driver hears of it.
      if (!answered || (!isPromised && this.medium.hasFailed)) continue;
      expectBytes(`block ${lba + index} as it was read`, this.#blockOf(bytes, index), answered);
    }
  }

  checkDurable(): void {
    for (const [lba, { answered, isPromised }] of this.blocks.entries()) {
      if (!answered || !isPromised) continue;
      expectBytes(`block ${lba} after a power cut`, this.#blockOf(this.medium.durable, lba), answered);
    }
  }

  #blockOf(bytes: Uint8Array, index: number): Uint8Array {
    return bytes.subarray(index * this.blockSize, (index + 1) * this.blockSize);
  }
}
