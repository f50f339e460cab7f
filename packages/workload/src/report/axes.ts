export interface Axis {
  readonly title: string;
  readonly ticks: readonly { readonly value: number; readonly label: string }[];
  /** Where a value lies, from 0 to 1. */
  place(value: number): number;
}

type Format = (value: number) => string;

const MAX_TICKS = 8;
/** Leaves room for a label under the lowest point. */
const MARGIN = 1.25;

/** "1.00 ms" is "1 ms" on an axis. */
const ticksAt = (values: readonly number[], format: Format) =>
  values.map((value) => ({ value, label: format(value).replace(/\.0+(?!\d)|(?<=\.\d)0(?!\d)/, "") }));

/** From 0, in steps of 1, 2 or 5 times a power of ten. */
export function linearAxis(title: string, values: readonly number[], format: Format): Axis {
  const max = values.reduce((most, value) => Math.max(most, value), 1);
  const decade = 10 ** Math.floor(Math.log10(max / 5));
  const step = decade * ([1, 2, 5].find((factor) => factor * decade >= max / 5) ?? 10);
  const steps = Math.ceil(max / step);
  const ticks = Array.from({ length: steps + 1 }, (_, index) => index * step);
  return { title, ticks: ticksAt(ticks, format), place: (value) => value / (steps * step) };
}

/** From 0 to the last of some times in nanoseconds, which need not have a tick. */
export function timeAxis(times: readonly number[], format: Format): Axis {
  const end = Math.max(1, ...times);
  const { title, ticks } = linearAxis("time", [end], (time) => (time === 0 ? "0" : format(time)));
  return { title, ticks: ticks.filter(({ value }) => value <= end), place: (value) => value / end };
}

/** From and to the nearest 1, 2 or 5 times a power of ten. Values below 1 lie at its start. */
export function logAxis(title: string, values: readonly number[], format: Format): Axis {
  const round = Array.from({ length: 48 }, (_, index) => ([1, 2, 5][index % 3] ?? 1) * 10 ** Math.floor(index / 3));
  const low = round.findLast((value) => value * MARGIN < Math.min(...values)) ?? 1;
  const high = round.find((value) => value > Math.max(low, ...values)) ?? low * 10;
  const inRange = round.filter((value) => value >= low && value <= high);
  const ticks = inRange.length <= MAX_TICKS ? inRange : inRange.filter((value) => String(value).startsWith("1"));
  return {
    title,
    ticks: ticksAt(ticks, format),
    place: (value) => Math.log(Math.max(value, low) / low) / Math.log(high / low),
  };
}

/** Its values are nines: 1 is the 90th percentile, and 3 the 99.9th. */
export function percentileAxis(mostNines: number): Axis {
  const whole = Array.from({ length: mostNines }, (_, index) => index + 1);
  const ticks = [Math.log10(2), ...whole].map((value) => ({
    value,
    label: `p${Number(percentOfNines(value).toFixed(4))}`,
  }));
  return { title: "percentile", ticks, place: (value) => value / mostNines };
}

export const percentOfNines = (nines: number): number => 100 - 100 * 10 ** -nines;
