/** The size of a guest page, on every host. */
export const PAGE_SIZE = 4096;

/** One past the last guest physical address. Every address below it is a safe integer. */
export const ADDRESS_LIMIT = 2 ** 53;

export function roundUp(value: number, unit: number): number {
  return Math.ceil(value / unit) * unit;
}

export function isPowerOfTwo(value: number): boolean {
  return Number.isSafeInteger(value) && value > 0 && 2 ** Math.round(Math.log2(value)) === value;
}
