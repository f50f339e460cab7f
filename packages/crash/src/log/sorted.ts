/** How many of some ascending numbers are below `limit`. */
export function countBelow(sorted: ArrayLike<number>, limit: number): number {
  let [low, high] = [0, sorted.length];
  while (low < high) {
    const middle = (low + high) >>> 1;
    if ((sorted[middle] as number) < limit) low = middle + 1;
    else high = middle;
  }
  return low;
}

export const includes = (sorted: ArrayLike<number>, value: number): boolean =>
  sorted[countBelow(sorted, value)] === value;

/** Sorts `values` in ascending order, without duplicates. */
export const sortedSet = (values: Iterable<number>): Float64Array =>
  Float64Array.from(values)
    .sort()
    .filter((value, index, all) => value !== all[index - 1]);
