import { invalidArgument } from "@guestio/errors";

export interface SeededRandom {
  /** From 0 up to but not including 1. */
  fraction(): number;
  /** A whole number from 0 up to but not including `limit`. */
  below(limit: number): number;
  chance(probability: number): boolean;
}

/** Outputs to throw away, after which neighbouring seeds have nothing in common. */
const WARM_UP = 16;

/** One step of Chris Doty-Humphrey's sfc32, whose state is three words and a counter. It gives a signed word. */
export function sfc32(state: Int32Array): number {
  const b = state[1] as number;
  const c = state[2] as number;
  const result = ((state[0] as number) + b + (state[3] as number)++) | 0;
  state[0] = b ^ (b >>> 9);
  state[1] = c + (c << 3);
  state[2] = ((c << 21) | (c >>> 11)) + result;
  return result;
}

/** Users keep seeds that reproduce a failure, so the sequence must never change. */
export function seededRandom(seed: number): SeededRandom {
  if (!Number.isSafeInteger(seed)) throw invalidArgument(`a seed must be a whole number, not ${String(seed)}`);
  const state = Int32Array.of(0, seed, Math.floor(seed / 2 ** 32), 1);
  const word = () => sfc32(state) >>> 0;
  for (let skipped = 0; skipped < WARM_UP; skipped++) word();
  const fraction = () => ((word() >>> 11) * 2 ** 32 + word()) / 2 ** 53;
  return {
    fraction,
    below: (limit) => Math.floor(fraction() * limit),
    chance: (probability) => fraction() < probability,
  };
}
