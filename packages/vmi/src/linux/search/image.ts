// The kernel's code and data, which x86-64 Linux maps somewhere in one fixed gigabyte.
import { hex } from "@guestio/errors";
import { PAGE_SIZE } from "@guestio/guestmem";
import type { Memory } from "@guestio/layout";
import { PageFault } from "../../errors.ts";
import type { AddressSpace } from "../../paging/address-space.ts";
import { isWritable } from "../../paging/entries.ts";
import { corrupt } from "../../walk/damage.ts";

const [IMAGE_START, IMAGE_END] = [0xffff_ffff_8000_0000n, 0xffff_ffff_c000_0000n];
const IMAGE_ALIGNMENT = 2n ** 21n;

export class KernelImage implements Memory<bigint> {
  readonly space: AddressSpace;
  /** The first address that is mapped, which is `_text`. */
  readonly base: bigint;
  /** False if the kernel was booted with `rodata=off`. */
  readonly #isProtected: boolean;

  private constructor(space: AddressSpace, base: bigint, isProtected: boolean) {
    this.space = space;
    this.base = base;
    this.#isProtected = isProtected;
  }

  static under(space: AddressSpace): KernelImage | undefined {
    for (let base = IMAGE_START; base < IMAGE_END; base += IMAGE_ALIGNMENT) {
      try {
        return new KernelImage(space, base, !isWritable(space.walk(base).entry));
      } catch (thrown) {
        if (!(thrown instanceof PageFault)) throw thrown;
        if (thrown.level > 2 || thrown.entry === undefined) break;
      }
    }
    return undefined;
  }

  /**
   * Reads constants of the kernel. Its writable pages are refused: they hold text that processes chose, and those
   * that it freed after booting may now belong to a process.
   */
  readAt(address: bigint, into: Uint8Array): void {
    const end = address + BigInt(into.length);
    if (address < this.base || end > IMAGE_END) throw corrupt(`${hex(address)} is outside the running kernel`);
    for (
      let page = address - (address % BigInt(PAGE_SIZE));
      this.#isProtected && page < end;
      page += BigInt(PAGE_SIZE)
    ) {
      if (isWritable(this.space.walk(page).entry)) throw corrupt(`${hex(page)} is not among the kernel's constants`);
    }
    this.space.readAt(address, into);
  }
}
