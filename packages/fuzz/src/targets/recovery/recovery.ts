// Any stack of formats, layers and protocols on failing media, under a client that carries on after every failure.
import { roundDown } from "@guestio/disk";
import { codeOf, messageOf } from "@guestio/errors";
import { violation } from "@guestio/testing";
import fc from "fast-check";
import { Client } from "./client.ts";
import { type Range, Site, type Stage } from "./site.ts";
import { STAGES, type StageName } from "./stages.ts";
import { World } from "./world.ts";

const WINDOW_SIZE = 24576;
const SMALL_DISK = 2 ** 17;
const EVENTS_SHOWN = 60;

export interface Schedule {
  /** Innermost first. */
  readonly stack: readonly StageName[];
  readonly rounds: number;
  readonly seed: number;
}

/** The ends of the disk, and its middle, where tables and blocks tend to meet. */
const windowsOf = (size: number): Range[] =>
  [0, roundDown((size - WINDOW_SIZE) / 2, 4096), size - WINDOW_SIZE].map((offset) => ({ offset, length: WINDOW_SIZE }));

export async function simulate({ stack, rounds, seed }: Schedule): Promise<void> {
  const world = new World(seed);
  const stages = stack.map((name): Stage => STAGES[name]);
  const size = stages.some(({ writesZeroes }) => writesZeroes)
    ? SMALL_DISK
    : world.pick([SMALL_DISK, 2 ** 23, 2 ** 25]);
  const windows = windowsOf(size);
  async function work(): Promise<void> {
    const open = await new Site(world, stages, windows).below(size).catch((error: unknown) => {
      // Files are often too small on purpose, and one may not even hold the empty images above it.
      if (codeOf(error) !== "DISK_NO_SPACE") throw error;
    });
    if (open) await new Client(world, open, windows).run(rounds);
    for (const kill of world.onPowerCut.processes) kill();
    await world.backgroundDone();
  }
  try {
    await world.run(work);
  } catch (cause) {
    const events = world.history.slice(-EVENTS_SHOWN).join("\n  ");
    // Queues that are still polled would keep the thread busy.
    for (const kill of world.onPowerCut.processes) kill();
    throw violation(`${messageOf(cause)}\nThe last events:\n  ${events}`, { cause });
  }
}

const stageNames = fc.oneof(
  ...Object.entries<Stage>(STAGES).map(([name, { weight = 1 }]) => ({
    weight,
    arbitrary: fc.constant(name as StageName),
  })),
);

/** Each further stage doubles a schedule's cost, and most faults need no more than two. */
const stacks = fc.oneof(
  { weight: 3, arbitrary: fc.array(stageNames, { minLength: 1, maxLength: 2 }) },
  { weight: 1, arbitrary: fc.array(stageNames, { minLength: 1, maxLength: 4 }) },
);

export default fc.asyncProperty(
  fc.record({
    stack: stacks,
    rounds: fc.noBias(fc.integer({ min: 1, max: 20 })),
    seed: fc.noShrink(fc.noBias(fc.nat())),
  }),
  simulate,
);
