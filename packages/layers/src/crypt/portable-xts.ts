import { type Cipher, createCipheriv, createDecipheriv, type Decipher } from "node:crypto";
import type { XtsSettings } from "@guestio/native";

const BLOCK_SIZE = 16;
/** Small enough that the passes over a batch stay in the processor's cache. */
const BATCH_SIZE = 32 * 1024;
/** x^128 in the field of IEEE 1619: x^7 + x^2 + x + 1. */
const REDUCTION = 0x87;

const masks = new Int32Array(BATCH_SIZE / 4);
const masked = new Int32Array(BATCH_SIZE / 4);

/** Words are read in the host's order, which is the little-endian order of XTS wherever this package runs. */
const wordsOf = (bytes: Uint8Array) => new Int32Array(bytes.buffer, bytes.byteOffset, bytes.length / 4);

/**
 * AES-XTS (IEEE 1619) without the addon: each block is masked, put through AES and masked again. Node's own XTS mode
 * needs a new cipher object for every sector, which costs several times the encryption. Here AES runs over many
 * sectors in one call.
 */
export class PortableXts {
  readonly #aes: Cipher | Decipher;
  readonly #tweakAes: Cipher;
  readonly #unitSize: number;
  readonly #tweakStep: number;

  constructor({ key, direction, unitSize, tweakStep }: XtsSettings) {
    const half = key.length / 2;
    const algorithm = `aes-${half * 8}-ecb`;
    const create = direction === "encrypt" ? createCipheriv : createDecipheriv;
    this.#aes = create(algorithm, key.subarray(0, half), null).setAutoPadding(false);
    this.#tweakAes = createCipheriv(algorithm, key.subarray(half), null).setAutoPadding(false);
    this.#unitSize = unitSize;
    this.#tweakStep = tweakStep;
  }

  /** Transforms `bytes` in place. They start at a multiple of 4 in their buffer. */
  transform(bytes: Uint8Array, firstTweak: number): void {
    const unitSize = this.#unitSize;
    const tweaks = this.#encryptedTweaks(bytes.length / unitSize, firstTweak, this.#tweakStep);
    for (let start = 0; start < bytes.length; start += BATCH_SIZE) {
      const data = wordsOf(bytes.subarray(start, start + BATCH_SIZE));
      this.#mask(data, tweaks.subarray((start / unitSize) * 4), unitSize / 4);
      const result = wordsOf(this.#aes.update(masked.subarray(0, data.length)));
      for (let word = 0; word < data.length; word++) data[word] = (result[word] as number) ^ (masks[word] as number);
    }
  }

  /** Finishing a cipher makes OpenSSL wipe its key. */
  close(): void {
    this.#aes.final();
    this.#tweakAes.final();
  }

  #encryptedTweaks(count: number, first: number, step: number): Int32Array {
    const blocks = Buffer.allocUnsafe(count * BLOCK_SIZE).fill(0);
    for (let unit = 0; unit < count; unit++) {
      const tweak = first + unit * step;
      blocks.writeUInt32LE(tweak % 2 ** 32, unit * BLOCK_SIZE);
      blocks.writeUInt32LE(Math.floor(tweak / 2 ** 32), unit * BLOCK_SIZE + 4);
    }
    return wordsOf(this.#tweakAes.update(blocks));
  }

  /** A unit's first mask is its encrypted tweak, and each further one is the one before it times x. */
  #mask(data: Int32Array, tweaks: Int32Array, unitWords: number): void {
    for (let word = 0, tweak = 0; word < data.length; tweak += 4) {
      let a = tweaks[tweak] as number;
      let b = tweaks[tweak + 1] as number;
      let c = tweaks[tweak + 2] as number;
      let d = tweaks[tweak + 3] as number;
      for (const end = word + unitWords; word < end; word += 4) {
        masks[word] = a;
        masks[word + 1] = b;
        masks[word + 2] = c;
        masks[word + 3] = d;
        masked[word] = (data[word] as number) ^ a;
        masked[word + 1] = (data[word + 1] as number) ^ b;
        masked[word + 2] = (data[word + 2] as number) ^ c;
        masked[word + 3] = (data[word + 3] as number) ^ d;
        const overflow = (d >> 31) & REDUCTION; // No branch, so that the time taken tells nothing of the key.
        d = (d << 1) | (c >>> 31);
        c = (c << 1) | (b >>> 31);
        b = (b << 1) | (a >>> 31);
        a = (a << 1) ^ overflow;
      }
    }
  }
}
