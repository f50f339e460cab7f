import type { PlainAccess } from "@guestio/guestmem";
import { invalidField } from "./errors.ts";

/** Section 4.2: the dwords at which the two PRP entries start. */
export const PRP1 = 6;
export const PRP2 = 8;

const FUSED = 0x0300;
const USES_SGL = 0xc000;

/** Our copy of a submission queue entry. The guest can rewrite its own between a check and a use. */
export class Command {
  readonly #dwords = new Uint32Array(16);
  readonly #quarters = [0, 4, 8, 12].map((start) => this.#dwords.subarray(start, start + 4));

  fetch(access: PlainAccess, gpa: number): void {
    for (let index = 0; index < 4; index++)
      access.readFourWords(gpa + 16 * index, this.#quarters[index] as Uint32Array);
  }

  get opcode(): number {
    return this.dword(0) & 0xff;
  }

  get id(): number {
    return this.dword(0) >>> 16;
  }

  get namespaceId(): number {
    return this.dword(1);
  }

  dword(index: number): number {
    return this.#dwords[index] as number;
  }

  /** Two dwords as one number. From 2^53 on it is rounded, and is then still beyond any memory or disk. */
  qword(index: number): number {
    const high = this.dword(index + 1);
    return high === 0 ? this.dword(index) : high * 2 ** 32 + this.dword(index);
  }

  exactQword(index: number): bigint {
    return (BigInt(this.dword(index + 1)) << 32n) | BigInt(this.dword(index));
  }

  /** Section 4.2: Identify offers neither of these. */
  checkFlags(): void {
    if (this.dword(0) & FUSED) throw invalidField("fused operations are not supported");
    if (this.dword(0) & USES_SGL) throw invalidField("scatter gather lists are not supported");
  }
}
