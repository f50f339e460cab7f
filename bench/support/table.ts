import { type Ratio, spreadOf } from "./compare.ts";

const figure = new Intl.NumberFormat("en", { notation: "compact", maximumSignificantDigits: 3 }).format;
const row = (cells: readonly string[]) => `| ${cells.join(" | ")} |`;

const COLUMNS = ["work", "unit", "guestio", "peer", "peer's rate", "ratio", "target"];

export const TABLE_HEAD = `${row(COLUMNS)}\n|${"---|".repeat(COLUMNS.length)}`;

/** A row of the Markdown table in docs/performance.md. */
export function tableRow({ work, ours, peer, peerName, unit, target }: Ratio): string {
  // Round by round, as the machine changes more between rounds than within one.
  const { median, low, high } = spreadOf(ours.rates.map((rate, round) => rate / peer.rates[round]));
  const ratio = median.toFixed(2);
  const verdict = target === undefined ? "" : `${target}${Number(ratio) < target ? ", missed" : ""}`;
  return row([
    work,
    unit,
    figure(ours.median),
    peerName,
    figure(peer.median),
    `${ratio} (${low.toFixed(2)} to ${high.toFixed(2)})`,
    verdict,
  ]);
}
