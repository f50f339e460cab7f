/** The results of one contender over all rounds. */
export interface Spread {
  readonly median: number;
  readonly low: number;
  readonly high: number;
  /** By round. */
  readonly rates: readonly number[];
}

/** What a server costs its host. */
export interface ServerCost {
  readonly cpuSecondsPerRequest: number;
  readonly peakResidentBytes: number;
  /** The share of one core that it takes while a client is connected and silent. */
  readonly idleCpu: number;
}

/** Both sides are rates, so more is better. */
export interface Comparison {
  readonly ours: Spread;
  readonly peer: Spread;
  readonly peerName: string;
  readonly costs?: { readonly ours: ServerCost; readonly peer: ServerCost };
}

/** One row of the table. All that it needs is set up by `measure`, so a row that is left out costs nothing. */
export interface Benchmark {
  readonly work: string;
  readonly unit: string;
  /** The least that `ours / peer` should be. */
  readonly target?: number | undefined;
  measure(): Promise<Comparison>;
}

/** For tuning: one round, against the first of the peer's settings. */
export const QUICK = process.env.QUICK === "1";

export const roundsOr = (rounds: number) => Number(process.env.ROUNDS ?? (QUICK ? 1 : rounds));

export function itemAt<Item>(items: readonly Item[], index: number): Item {
  const item = items.at(index);
  if (item === undefined) throw new RangeError(`there is no item ${index} among ${items.length}`);
  return item;
}

export function spreadOf(rates: readonly number[]): Spread {
  const sorted = rates.toSorted((a, b) => a - b);
  const middle = (sorted.length - 1) / 2;
  const median = (itemAt(sorted, Math.floor(middle)) + itemAt(sorted, Math.ceil(middle))) / 2;
  return { median, low: itemAt(sorted, 0), high: itemAt(sorted, -1), rates };
}

type Turn = () => Promise<number> | number;

/** Runs the two turn by turn, so that a slow minute of the machine costs both alike. */
export async function interleave(ours: Turn, peerName: string, peer: Turn, rounds = 5): Promise<Comparison> {
  const ourRates: number[] = [];
  const peerRates: number[] = [];
  for (let round = 0; round < roundsOr(rounds); round++) {
    // Whoever goes first may meet a colder cache.
    if (round % 2 === 1) peerRates.push(await peer());
    ourRates.push(await ours());
    if (round % 2 === 0) peerRates.push(await peer());
  }
  return { ours: spreadOf(ourRates), peer: spreadOf(peerRates), peerName };
}
