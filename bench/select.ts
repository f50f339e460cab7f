import { once } from "node:events";
import { Unpromise } from "@watchable/unpromise";
import { FastSelect, type SelectSource } from "guestio/select";
import { type Benchmark, type Comparison, interleave, spreadOf } from "./support/compare.ts";
import { BATCH, rateOf } from "./support/micro.ts";

// `npm run bench` starts Node with --expose-gc.
const collectGarbage = globalThis.gc as () => void;

type Kind = "promise" | "signal";

const pending = (kind: Kind, count: number) =>
  Array.from({ length: count }, () => (kind === "signal" ? new AbortController().signal : new Promise(() => {})));

/** The peers take only promises, so each signal is turned into one, outside the loop. */
const asPromises = (sources: SelectSource[]) =>
  sources.map((source) => (source instanceof AbortSignal ? once(source, "abort") : source));

/** A batch of calls, each with a new ready promise. It comes last, so that no contestant can stop early. */
function batchOf<Source>(race: (sources: (Source | Promise<number>)[]) => PromiseLike<unknown>, waiting: Source[]) {
  const sources = [...waiting, Promise.resolve(0)];
  return async () => {
    for (let call = 0; call < BATCH; call++) {
      sources[waiting.length] = Promise.resolve(call);
      if ((await race(sources)) !== call) throw new Error("the wrong source won");
    }
  };
}

const contestants = {
  ours(waiting: SelectSource[]) {
    const select = new FastSelect();
    return batchOf((sources) => select.select(sources), waiting);
  },
  "Promise.race": (waiting: SelectSource[]) => batchOf((sources) => Promise.race(sources), asPromises(waiting)),
  "@watchable/unpromise": (waiting: SelectSource[]) =>
    batchOf((sources) => Unpromise.race(sources), asPromises(waiting)),
};

async function bytesRetainedByMillionCalls(batch: () => Promise<void>): Promise<number> {
  collectGarbage();
  const before = process.memoryUsage().heapUsed;
  for (let calls = 0; calls < 1e6; calls += BATCH) await batch();
  collectGarbage();
  const retained = process.memoryUsage().heapUsed - before;
  await batch(); // Keeps the sources alive until here.
  return retained;
}

const CASES = (["promise", "signal"] as const).flatMap((kind) => [1, 8].map((count) => ({ kind, count })));

const against = (peerName: keyof typeof contestants, target: number) =>
  CASES.map(
    ({ kind, count }): Benchmark => ({
      work: `select: 1 ready, ${count} pending ${kind}${count > 1 ? "s" : ""}`,
      unit: "calls/s",
      target,
      measure() {
        collectGarbage(); // Promise.race has leaked in the last row.
        // One loop serves all rounds, as a new one would be measured while it is still being compiled.
        const turnOf = (name: keyof typeof contestants) => {
          const batch = contestants[name](pending(kind, count));
          return () => rateOf(batch);
        };
        return interleave(turnOf("ours"), peerName, turnOf(peerName));
      },
    }),
  );

async function callsPerRetainedMegabyte(): Promise<Comparison> {
  let mostRetained = 1000; // Less than this is noise.
  for (const { kind, count } of CASES) {
    mostRetained = Math.max(mostRetained, await bytesRetainedByMillionCalls(contestants.ours(pending(kind, count))));
  }
  return { ours: spreadOf([1e12 / mostRetained]), peer: spreadOf([1e6]), peerName: "the limit of 1 MB" };
}

export const benchmarks: Benchmark[] = [
  ...against("Promise.race", 5),
  ...against("@watchable/unpromise", 1),
  {
    work: "select: memory retained after a million calls",
    unit: "calls/MB",
    target: 1,
    measure: callsPerRetainedMegabyte,
  },
];
