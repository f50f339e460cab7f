/** Holds one or two values, so that each can be seen as bytes and as a word. The host is little-endian. */
const operands = new Uint8Array(16);

export function isWordSize(size: number): boolean {
  return size <= 8 && (size === 8 || size === 4 || size === 2 || size === 1);
}

/** Views of some bytes for atomic access. The word of `size` bytes at `at` has index `(at + skew) / size`. */
export class Words {
  /** How far into a 64-bit word the bytes start. */
  readonly skew: number;
  readonly u8: Uint8Array;
  readonly u16: Uint16Array;
  readonly u32: Uint32Array;
  readonly u64: BigUint64Array;
  /** For plain access. */
  readonly view: DataView;

  constructor({ buffer, byteOffset, length }: Uint8Array) {
    this.skew = byteOffset % 8;
    const start = byteOffset - this.skew;
    const span = this.skew + length;
    this.u8 = new Uint8Array(buffer, start, span);
    this.u16 = new Uint16Array(buffer, start, Math.floor(span / 2));
    this.u32 = new Uint32Array(buffer, start, Math.floor(span / 4));
    this.u64 = new BigUint64Array(buffer, start, Math.floor(span / 8));
    this.view = new DataView(buffer, start, span);
  }

  ofSize(size: number): Uint8Array | Uint16Array | Uint32Array {
    return size === 4 ? this.u32 : size === 2 ? this.u16 : this.u8;
  }

  /** Copies an aligned word out, with one atomic load. */
  load(at: number, size: number, into: Uint8Array, intoOffset: number): void {
    const index = (at + this.skew) / size;
    if (size === 8) operandWords.u64[0] = Atomics.load(this.u64, index);
    else operandWords.u32[0] = Atomics.load(this.ofSize(size), index);
    for (let byte = 0; byte < size; byte++) into[intoOffset + byte] = operands[byte] as number;
  }

  /** Copies an aligned word in, with one atomic store. */
  store(at: number, size: number, bytes: Uint8Array, bytesOffset: number): void {
    const index = (at + this.skew) / size;
    for (let byte = 0; byte < size; byte++) operands[byte] = bytes[bytesOffset + byte] as number;
    if (size === 8) Atomics.store(this.u64, index, operandWords.u64[0] as bigint);
    else Atomics.store(this.ofSize(size), index, operandWords.u32[0] as number);
  }

  /** As `UnmappedBacking.compareExchange`, for an aligned word. */
  compareExchange(at: number, expected: Uint8Array, replacement: Uint8Array): boolean {
    const size = expected.length;
    const index = (at + this.skew) / size;
    operands.set(expected, 0);
    operands.set(replacement, size);
    const matches = size === 8 ? exchangeWide(this.u64, index) : exchange(this, size, index);
    if (!matches) expected.set(operands.subarray(0, size));
    return matches;
  }
}

const operandWords = new Words(operands);

/** Leaves what it found in place of the expected operand. */
function exchange(words: Words, size: number, index: number): boolean {
  const values = operandWords.ofSize(size);
  const expected = values[0] as number;
  values[0] = Atomics.compareExchange(words.ofSize(size), index, expected, values[1] as number);
  return values[0] === expected;
}

function exchangeWide(view: BigUint64Array, index: number): boolean {
  const values = operandWords.u64;
  const expected = values[0] as bigint;
  values[0] = Atomics.compareExchange(view, index, expected, values[1] as bigint);
  return values[0] === expected;
}
