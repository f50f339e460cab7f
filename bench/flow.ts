// If time and memory grow linearly, a graph of 10,000 steps costs as much for each step as one of 1,000.
// A cost that grew with the square of the size would show as a ratio near 0.1.
import { setTimeout as sleep } from "node:timers/promises";
import { constant, listOf, run, type Step, step } from "../packages/flow/src/index.ts";
import { type Benchmark, interleave } from "./support/compare.ts";

const SMALL = 1000;
const LARGE = 10_000;

const add = (one: Step<number>, other: Step<number>) =>
  step({ title: "add", inputs: { one, other }, run: async ({ one, other }) => (one + other) % 1000 });
const first = () => step({ title: "first", run: async () => 1 });

const SHAPES = {
  "a chain": (size: number) => {
    let last = first();
    for (let count = 1; count < size; count++) last = add(last, last);
    return last;
  },
  "all at once": (size: number) => listOf(Array.from({ length: size }, () => first().sideEffect())),
  "layers of 100": (size: number) => {
    let layer = Array.from({ length: 100 }, first);
    for (let count = 100; count < size; count += 100) {
      layer = layer.map((above, index, all) => add(above, all.at(index - 1) ?? above));
    }
    return constant(0).after(...layer);
  },
};
type Shape = (typeof SHAPES)[keyof typeof SHAPES];

/** By processor time, for building, checking and running. Both sizes do the same number of steps. */
async function stepsPerSecond(shape: Shape, size: number): Promise<number> {
  const start = process.cpuUsage();
  for (let done = 0; done < LARGE; done += size) await run<unknown, unknown>(shape(size), { quiet: true });
  const { user, system } = process.cpuUsage(start);
  return (LARGE * 1e6) / (user + system);
}

function liveBytes(): number {
  globalThis.gc?.();
  return process.memoryUsage().heapUsed;
}

/** Measured in a last step, while the graph, its plan and all its values are alive. */
async function stepsPerMiB(shape: Shape, size: number): Promise<number> {
  // The last graph can outlive a collection, which would spoil the baseline. A tiny one takes its place.
  await run<unknown, unknown>(shape(2), { quiet: true });
  await sleep(100);
  const before = liveBytes();
  const during = await run(step({ title: "measure", after: [shape(size)], run: liveBytes }), { quiet: true });
  return size / ((during - before) / 2 ** 20);
}

export const benchmarks: Benchmark[] = Object.entries(SHAPES).flatMap(([name, shape]) =>
  Object.entries({ "steps/s": stepsPerSecond, "steps/MiB": stepsPerMiB }).map(([unit, rate]) => ({
    work: `flow: 10,000 steps, ${name}`,
    unit,
    target: 0.5,
    measure: () =>
      interleave(
        () => rate(shape, LARGE),
        "1,000 steps",
        () => rate(shape, SMALL),
      ),
  })),
);
