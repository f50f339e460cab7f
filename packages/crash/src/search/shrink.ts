import type { CrashState, SectorRange } from "../states/state.ts";

/** The same crash at an earlier point, or with fewer losses. What can be lost at a point can be at an earlier one. */
function narrowed({ torn }: CrashState, point: number, candidates: readonly number[]): CrashState {
  const lost = candidates.filter((number) => number < point);
  return { point, lost, torn: new Map([...(torn ?? [])].filter(([number]) => lost.includes(number))) };
}

function withTear(state: CrashState, number: number, sectors: readonly SectorRange[] | undefined): CrashState {
  const torn = new Map(state.torn);
  if (sectors) torn.set(number, sectors);
  else torn.delete(number);
  return { ...state, torn };
}

/**
 * Gives a state that fails, as `failing` does, but passes if the crash comes one entry earlier, or if any one of its
 * lost writes is kept. `fails` may answer false without looking, to end the search.
 */
export async function shrink(failing: CrashState, fails: (state: CrashState) => Promise<boolean>): Promise<CrashState> {
  let best = failing;
  async function adopt(state: CrashState): Promise<boolean> {
    const isBetter = await fails(state);
    if (isBetter) best = state;
    return isBetter;
  }

  /** A later write may hide the damage for a while, so the search goes up from the start in doubling steps. */
  async function moveEarlier(): Promise<void> {
    const failsAt = (point: number) => adopt(narrowed(best, point, best.lost));
    const [from = 0] = best.lost;
    let passing = -1;
    for (let step = 1; from + step - 1 < best.point; step *= 2) {
      if (!(await failsAt(from + step - 1))) passing = from + step - 1;
    }
    while (best.point - passing > 1) {
      const middle = Math.floor((passing + best.point) / 2);
      if (!(await failsAt(middle))) passing = middle;
    }
  }

  /** Delta debugging: it keeps ever smaller runs of the lost writes. */
  async function loseFewer(): Promise<void> {
    for (let run = best.lost.length; run >= 1; run = run === 1 ? 0 : Math.ceil(run / 2)) {
      for (let start = 0; start < best.lost.length; ) {
        if (!(await adopt(narrowed(best, best.point, best.lost.toSpliced(start, run))))) start += run;
      }
    }
  }

  /** A write that is lost whole is easier to reason about, and one that is torn once is the next best. */
  async function tearLess(): Promise<void> {
    for (const [number, sectors] of best.torn ?? []) {
      if (await adopt(withTear(best, number, undefined))) continue;
      for (const range of sectors) {
        const others = best.torn?.get(number)?.filter((other) => other !== range) ?? [];
        if (others.length > 0) await adopt(withTear(best, number, others));
      }
    }
  }

  for (let before: CrashState | undefined; before !== best; ) {
    before = best;
    await moveEarlier();
    await loseFewer();
    await tearLess();
  }
  return best;
}
