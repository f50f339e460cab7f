import type { Job, Pattern } from "../jobs/job.ts";
import { mix, type Random } from "./random.ts";

/** Fills `words` with a stream that the two seeds decide. One seed would repeat a block within a few gigabytes. */
function fillWithNoise(words: Int32Array, count: number, first: number, second: number): void {
  for (let index = 0, state = first; index < count; index++) {
    state = (state + 0x9e3779b9) | 0;
    words[index] = mix(state) ^ second;
  }
}

/** Repeats a pattern over all of `bytes`, which are to be written at `offset`. */
export function fillWithPattern(bytes: Uint8Array, pattern: Pattern, offset = 0): void {
  const unit = Buffer.from(pattern.bytes);
  for (const at of pattern.offsetsAt) unit.writeBigUInt64LE(BigInt(offset), at);
  Buffer.from(bytes.buffer, bytes.byteOffset, bytes.length).fill(unit);
}

const isConstant = (job: Job) => job.compressPercent === 0 && (job.zeroes || job.pattern !== undefined);

/** Whether each write needs its whole buffer made. In a mixed job, reads overwrite the zeroes or the pattern. */
export const refills = (job: Job): boolean =>
  isConstant(job) ? job.operation === "mixed" : job.refill || job.compressPercent > 0 || job.dedupePercent > 0;

/** Whether each sector of a reused buffer is marked before it is written, so that no two are alike. */
export const scrambles = (job: Job): boolean =>
  !job.verify && !refills(job) && (job.scramble ?? !isConstant(job)) && job.pattern === undefined;

export const isPlainNoise = (job: Job): boolean => !isConstant(job) && !job.compressPercent && !job.dedupePercent;

/** Makes the blocks that a job writes, unless it verifies. */
export class WriteData {
  readonly #job: Job;
  readonly #random: Random;
  readonly #words: Int32Array;
  #seeds: [number, number] | undefined;

  constructor(job: Job, random: Random, maxLength: number) {
    this.#job = job;
    this.#random = random;
    this.#words = new Int32Array(Math.ceil(maxLength / 4));
  }

  /** The result is overwritten by the next call. */
  next(length: number): Uint8Array {
    const { pattern, dedupePercent, compressPercent } = this.#job;
    const random = this.#random;
    const bytes = new Uint8Array(this.#words.buffer, 0, length);
    if (isConstant(this.#job)) {
      if (pattern) fillWithPattern(bytes, pattern);
      return bytes;
    }
    // As in fio, a duplicate repeats the block before it.
    if (!this.#seeds || random.fraction() * 100 >= dedupePercent) this.#seeds = [random.int32(), random.int32()];
    fillWithNoise(this.#words, Math.ceil(length / 4), ...this.#seeds);
    if (compressPercent > 0) this.#makeCompressible(bytes);
    return bytes;
  }

  /** Each chunk keeps its first part, and ends in zeroes or the pattern. */
  #makeCompressible(bytes: Uint8Array): void {
    const { pattern, compressPercent, compressChunk } = this.#job;
    const chunk = Math.min(compressChunk || bytes.length, bytes.length);
    const noise = Math.floor((chunk * (100 - compressPercent)) / 100);
    for (let at = 0; at + noise < bytes.length; at += chunk) {
      if (pattern) fillWithPattern(bytes.subarray(at + noise, at + chunk), pattern);
      else bytes.fill(0, at + noise, at + chunk);
    }
  }
}
