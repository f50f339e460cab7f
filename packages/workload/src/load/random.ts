import { sfc32 } from "@guestio/disk";

/** Spreads every bit of a 32-bit value over all the others. */
export function mix(value: number): number {
  const once = Math.imul(value ^ (value >>> 16), 0x21f0aaad);
  const twice = Math.imul(once ^ (once >>> 15), 0x735a2d97);
  return twice ^ (twice >>> 15);
}

/** A small, fast generator (sfc32) that gives the same numbers for the same seeds. */
export class Random {
  readonly #state = Int32Array.of(1, 2, 3, 1);

  constructor(...seeds: number[]) {
    for (const seed of seeds) {
      (this.#state[0] as number) ^= mix(seed % 2 ** 32);
      (this.#state[1] as number) ^= mix(seed / 2 ** 32);
      for (let round = 0; round < 12; round++) this.int32();
    }
  }

  int32(): number {
    return sfc32(this.#state);
  }

  /** From 0 up to but not including 1, with enough bits to reach every sector of any disk. */
  fraction(): number {
    return ((this.int32() >>> 5) * 2 ** 26 + (this.int32() >>> 6)) / 2 ** 53;
  }

  below(limit: number): number {
    return Math.floor(this.fraction() * limit);
  }

  /** One of `choices`, whose percentages add up to 100. */
  pick<Choice extends { readonly percent: number }>(choices: readonly Choice[]): Choice {
    let point = this.fraction() * 100;
    for (const choice of choices) {
      point -= choice.percent;
      if (point < 0) return choice;
    }
    return choices.at(-1) as Choice;
  }
}
