export const roundDown = (value: number, unit: number): number => value - (value % unit);

export const roundUp = (value: number, unit: number): number => Math.ceil(value / unit) * unit;

/** This works for every safe integer, whereas `value & (value - 1)` sees only 32 bits. */
export function isPowerOfTwo(value: number): boolean {
  return Number.isSafeInteger(value) && value > 0 && 2 ** Math.round(Math.log2(value)) === value;
}
