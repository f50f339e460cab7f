import { type Benchmark, type Comparison, itemAt, type ServerCost, spreadOf } from "./compare.ts";

const MiB = 2 ** 20;
const SERVER_MEMORY_LIMIT = 200 * MiB;

const figure = new Intl.NumberFormat("en", { maximumSignificantDigits: 3 }).format;
const row = (cells: readonly string[]) => `| ${cells.join(" | ")} |`;

const COLUMNS = ["work", "guestio", "peer", "peer's rate", "ratio", "target"];
const SERVER_COLUMNS = ["CPU a request (peer's)", "peak memory (peer's)", "idle CPU (peer's)"];

export const TABLE_HEAD = `${row([...COLUMNS, ...SERVER_COLUMNS])}\n|${"---|".repeat(COLUMNS.length + SERVER_COLUMNS.length)}`;

function costCells({ costs }: Comparison): string[] {
  if (!costs) return SERVER_COLUMNS.map(() => "");
  const both = (show: (cost: ServerCost) => string) => `${show(costs.ours)} (${show(costs.peer)})`;
  const memoryVerdict = costs.ours.peakResidentBytes > SERVER_MEMORY_LIMIT ? ", missed" : "";
  return [
    both((cost) => `${figure(cost.cpuSecondsPerRequest * 1e6)} µs`),
    both((cost) => `${Math.ceil(cost.peakResidentBytes / MiB)} MiB`) + memoryVerdict,
    both((cost) => `${(cost.idleCpu * 100).toFixed(1)}%`),
  ];
}

/** A row of Markdown. */
export function tableRow({ work, unit, target }: Benchmark, comparison: Comparison): string {
  const { ours, peer, peerName } = comparison;
  // Round by round, as the machine changes more between rounds than within one.
  const { median, low, high } = spreadOf(ours.rates.map((rate, round) => rate / itemAt(peer.rates, round)));
  const ratio = median.toFixed(2);
  return row([
    work,
    `${figure(ours.median)} ${unit}`,
    peerName,
    `${figure(peer.median)} ${unit}`,
    ours.rates.length === 1 ? ratio : `${ratio} (${low.toFixed(2)} to ${high.toFixed(2)})`,
    target === undefined ? "" : `${target}${Number(ratio) >= target ? "" : ", missed"}`,
    ...costCells(comparison),
  ]);
}
