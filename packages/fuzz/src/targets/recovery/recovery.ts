// Any stack of formats, layers and protocols on failing media, under a client that carries on after every failure.
import { roundDown } from "@guestio/disk";
import { codeOf, messageOf } from "@guestio/errors";
import { violation } from "@guestio/testing";
import fc from "fast-check";
import { Client } from "./client.ts";
import { ScratchMemory } from "./scratch-memory.ts";
import { type Range, Site, type Stage } from "./site.ts";
import { STAGES, type StageName } from "./stages.ts";
import { World } from "./world.ts";

const WINDOW_SIZES = [8192, 12288, 24576];
const SMALL_DISK = 2 ** 17;
const EVENTS_SHOWN = 60;
const MAX_ROOM = 1024;

export interface Schedule {
  /** Innermost first. */
  readonly stack: readonly StageName[];
  readonly rounds: number;
  readonly seed: number;
}

/** The ends of the disk, and its middle, where tables and blocks tend to meet. */
const windowsOf = (size: number, length: number): Range[] =>
  [0, roundDown((size - length) / 2, 4096), size - length].map((offset) => ({ offset, length }));

/** What the last schedule used, if it passed. One that failed may have left requests running. */
let spareScratch: ScratchMemory | undefined;

/** Gives false if the stack could not be built, as a file was too small for the empty images above it. */
async function play(world: World, { stack, rounds }: Schedule, room: number): Promise<boolean> {
  const stages = stack.map((name): Stage => STAGES[name]);
  const size = stages.some(({ writesZeroes }) => writesZeroes)
    ? SMALL_DISK
    : world.pick([SMALL_DISK, 2 ** 23, 2 ** 25]);
  const windows = windowsOf(size, world.pick(WINDOW_SIZES));
  const open = await new Site(world, stages, windows, room).below(size).catch((error: unknown) => {
    // Through virtio, a full disk is just an IO error.
    if ((codeOf(error) !== "DISK_NO_SPACE" && !world.wasFull) || room === MAX_ROOM) throw error;
  });
  if (open) await new Client(world, open, windows).run(rounds);
  for (const kill of world.onPowerCut.processes) kill();
  await world.backgroundDone();
  await world.quiet();
  return open !== undefined;
}

async function runSchedule(schedule: Schedule, room = 1): Promise<void> {
  const scratch = spareScratch ?? new ScratchMemory();
  const world = new World(schedule.seed, scratch);
  spareScratch = undefined;
  let hasRun = false;
  try {
    await world.run(async () => {
      hasRun = await play(world, schedule, room);
    });
  } catch (cause) {
    const events = world.history.slice(-EVENTS_SHOWN).join("\n  ");
    // Queues that are still polled would keep the thread busy.
    for (const kill of world.onPowerCut.processes) kill();
    throw violation(`${messageOf(cause)}\nThe last events:\n  ${events}`, { cause });
  }
  scratch.reset();
  spareScratch = scratch;
  if (!hasRun) await runSchedule(schedule, 4 * room);
}

/** Most errors here are planned, and their stack traces are dear. A schedule that fails runs again to get them. */
export async function simulate(schedule: Schedule): Promise<void> {
  const { stackTraceLimit } = Error;
  Error.stackTraceLimit = 0;
  try {
    await runSchedule(schedule).finally(() => (Error.stackTraceLimit = stackTraceLimit));
  } catch (error) {
    await runSchedule(schedule);
    throw error;
  }
}

const stageNames = fc.oneof(
  ...Object.entries<Stage>(STAGES).map(([name, { weight = 2 }]) => ({
    weight,
    arbitrary: fc.constant(name as StageName),
  })),
);

/** Each further stage doubles a schedule's cost, and most faults need no more than two. */
const stacks = fc.oneof(
  { weight: 6, arbitrary: fc.array(stageNames, { minLength: 1, maxLength: 2 }) },
  { weight: 1, arbitrary: fc.array(stageNames, { minLength: 1, maxLength: 4 }) },
);

const fromLastBottom = (stack: StageName[]) =>
  stack.slice(
    Math.max(
      0,
      stack.findLastIndex((name) => (STAGES[name] as Stage).isBottom),
    ),
  );

export default fc.asyncProperty(
  fc.record({
    stack: stacks.map(fromLastBottom),
    rounds: fc.noBias(fc.oneof(fc.integer({ min: 1, max: 8 }), fc.integer({ min: 1, max: 20 }))),
    seed: fc.noShrink(fc.noBias(fc.nat())),
  }),
  simulate,
);
