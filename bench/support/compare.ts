/** The results of one contestant over all rounds. */
export interface Spread {
  readonly median: number;
  readonly low: number;
  readonly high: number;
  /** By round. */
  readonly rates: readonly number[];
}

/** One row of a benchmark's table. Both sides are rates, so more is better. */
export interface Ratio {
  readonly work: string;
  readonly ours: Spread;
  readonly peer: Spread;
  readonly peerName: string;
  readonly unit: string;
  /** The least that `ours / peer` should be. */
  readonly target?: number;
}

export const roundsOr = (rounds: number) => Number(process.env.ROUNDS ?? rounds);

export function spreadOf(rates: readonly number[]): Spread {
  const sorted = rates.toSorted((a, b) => a - b);
  const at = (index: number) => sorted[index] ?? Number.NaN;
  const middle = (sorted.length - 1) / 2;
  const median = (at(Math.floor(middle)) + at(Math.ceil(middle))) / 2;
  return { median, low: at(0), high: at(sorted.length - 1), rates };
}

/** Runs the contestants turn by turn, so that a slow minute of the machine costs them all alike. */
export async function interleave<Name extends string>(
  contestants: Record<Name, () => Promise<number> | number>,
  { rounds = 5 }: { rounds?: number } = {},
): Promise<Record<Name, Spread>> {
  const turns = (Object.keys(contestants) as Name[]).map((name) => ({ name, rates: [] as number[] }));
  for (let round = 0; round < roundsOr(rounds); round++) {
    // Whoever goes first may meet a colder cache.
    for (const { name, rates } of round % 2 === 0 ? turns : turns.toReversed()) rates.push(await contestants[name]());
  }
  return Object.fromEntries(turns.map(({ name, rates }) => [name, spreadOf(rates)])) as Record<Name, Spread>;
}

/** The peer with the highest median, as the `peer` and `peerName` of a row. */
export function bestOf(peers: Record<string, Spread>): Pick<Ratio, "peer" | "peerName"> {
  const [peerName, peer] = Object.entries(peers).reduce((best, next) =>
    next[1].median > best[1].median ? next : best,
  );
  return { peer, peerName };
}
