/** What is kept of a rate that is sampled again and again. */
export interface Samples {
  readonly count: number;
  readonly min: number;
  readonly max: number;
  readonly mean: number;
  /** The sum of the squared distances from the mean. */
  readonly squares: number;
}

export const NO_SAMPLES: Samples = { count: 0, min: 0, max: 0, mean: 0, squares: 0 };

/** By Welford's method. */
export function withSample({ count, min, max, mean, squares }: Samples, value: number): Samples {
  const newMean = mean + (value - mean) / (count + 1);
  return {
    count: count + 1,
    min: count === 0 ? value : Math.min(min, value),
    max: Math.max(max, value),
    mean: newMean,
    squares: squares + (value - mean) * (value - newMean),
  };
}

/** As in fio, the figures of jobs that ran side by side are added up, so that they are those of the group. */
export const addSamples = (one: Samples, other: Samples): Samples => ({
  count: one.count + other.count,
  min: one.min + other.min,
  max: one.max + other.max,
  mean: one.mean + other.mean,
  squares: one.squares + other.squares,
});

export const deviationOf = ({ count, squares }: Samples): number => (count < 2 ? 0 : Math.sqrt(squares / (count - 1)));
