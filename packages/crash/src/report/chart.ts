import { formatBytes } from "@guestio/source";
import { html, linearAxis, type Markup } from "@guestio/workload";
import { isChange, type LogEntry } from "../log/entry.ts";
import { countBelow, sortedSet } from "../log/sorted.ts";
import type { CrashFailure } from "../search/result.ts";
import { describeEntry } from "./text.ts";

const [WIDTH, LEFT, RIGHT, TOP] = [1130, 78, 1110, 46];
const BOTTOM_MARGIN = 36;
const OFFSET_TICKS = 5;
const SMALLEST_SIDE = 2;
const MAX_RINGED = 20;
const LABEL_LENGTH = 28;
const LETTER_WIDTH = 6.2;

/** Keeps only the first of the items that would be drawn in one place. That bounds the page, however long the log. */
function distinctBy<Item>(items: readonly Item[], placeOf: (item: Item) => string | number): Item[] {
  const places = new Set<string | number>();
  return items.filter((item) => places.size < places.add(placeOf(item)).size);
}

/** Draws consecutive entries from left to right, with the start of the disk at the bottom. */
export function drawEntries(
  caption: string,
  entries: readonly LogEntry[],
  height: number,
  failure?: CrashFailure,
): Markup {
  const bottom = height - BOTTOM_MARGIN;
  const first = entries[0]?.number ?? 0;
  const end = first + Math.max(1, entries.length);
  const step = (RIGHT - LEFT) / (end - first);
  const x = (number: number) => LEFT + (number - first) * step;
  // Writes crowd in a few places of a large disk, so the offsets at which they start and end are spaced evenly.
  const changes = entries.filter(isChange);
  const offsets = sortedSet(changes.flatMap(({ offset, length }) => [offset, offset + length]));
  const y = (offset: number) =>
    bottom - (countBelow(offsets, offset) / Math.max(1, offsets.length - 1)) * (bottom - TOP);

  const boxOf = ({ number, offset, length }: LogEntry) => {
    const tall = Math.max(SMALLEST_SIDE, y(offset) - y(offset + length));
    return { left: x(number), top: y(offset) - tall, wide: Math.max(SMALLEST_SIDE, step * 0.85), tall };
  };
  const isDetailed = step >= SMALLEST_SIDE;
  const titleOf = (entry: LogEntry) => html`<title>${String(entry.number)}: ${describeEntry(entry)}</title>`;
  const rectangle = (entry: LogEntry, style: string) => {
    const { left, top, wide, tall } = boxOf(entry);
    const title = isDetailed || style === "guilty" ? titleOf(entry) : "";
    return html`<rect class="${style}" x="${left}" y="${top}" width="${wide}" height="${tall}">${title}</rect>`;
  };
  const cellOf = (entry: LogEntry) => {
    const { left, top, tall } = boxOf(entry);
    return isDetailed ? entry.number : [left, top, tall].map((place) => Math.round(place / 4)).join();
  };
  const writes = distinctBy(changes, cellOf).map((entry) =>
    rectangle(entry, entry.kind === "write" ? "write" : "zeroes"),
  );

  const columnOf = ({ number }: LogEntry) => Math.round(x(number) / SMALLEST_SIDE);
  const middleOf = (entry: LogEntry) => x(entry.number + (isChange(entry) ? 0 : 0.5));
  const flushes = distinctBy(
    entries.filter(({ flush }) => flush),
    columnOf,
  ).map((entry) => html`<path class="flush" d="M${middleOf(entry)} ${TOP}V${bottom}">${titleOf(entry)}</path>`);
  let labelledTo = 0;
  const marks = distinctBy(
    entries.filter(({ kind }) => kind === "mark"),
    columnOf,
  ).map((entry) => {
    const at = middleOf(entry);
    const text = (entry.text ?? "").slice(0, LABEL_LENGTH);
    const half = (text.length * LETTER_WIDTH) / 2;
    const centre = Math.min(Math.max(at, LEFT + half), WIDTH - half - 2);
    const hasRoom = centre - half > labelledTo;
    if (hasRoom) labelledTo = centre + half + 10;
    const label = hasRoom
      ? html`<text class="note" x="${centre}" y="${TOP - 15}" text-anchor="middle">${text}</text>`
      : "";
    return html`<path class="mark" d="M${at} ${TOP - 1}l-4 -9h8z">${titleOf(entry)}</path>${label}`;
  });

  const lost = distinctBy(failure?.lost.filter(({ number }) => number >= first && number < end) ?? [], cellOf);
  const rings = lost.slice(0, MAX_RINGED).map((entry) => {
    const { left, top, wide, tall } = boxOf(entry);
    return html`<rect class="ring" x="${left - 4}" y="${top - 4}" width="${wide + 8}" height="${tall + 8}" rx="4"/>`;
  });
  const crash = failure
    ? html`<rect class="after" x="${x(failure.point)}" y="${TOP}" width="${RIGHT - x(failure.point)}" height="${bottom - TOP}"/>
<path class="crash" d="M${x(failure.point)} ${TOP - 9}V${bottom}"/>`
    : "";

  const xTicks = linearAxis("", [end - first], String)
    .ticks.map(({ value }) => first + value)
    .filter((number) => Number.isInteger(number) && number < end)
    .map(
      (number) => html`<text x="${x(number + 0.5)}" y="${bottom + 15}" text-anchor="middle">${String(number)}</text>`,
    );
  const tickOffsets = Array.from({ length: OFFSET_TICKS + 1 }, (_, tick) =>
    offsets.at(Math.round((tick / OFFSET_TICKS) * (offsets.length - 1))),
  );
  const yTicks = [...new Set(tickOffsets)]
    .filter((offset) => offset !== undefined)
    .map(
      (offset) =>
        html`<path class="grid" d="M${LEFT} ${y(offset)}H${RIGHT}"/><text x="${LEFT - 6}" y="${y(offset) + 4}" text-anchor="end">${formatBytes(offset)}</text>`,
    );

  return html`<figure><figcaption>${caption}</figcaption>
<svg viewBox="0 0 ${WIDTH} ${height}" role="img" aria-label="${caption}: offset against time">
${yTicks}${xTicks}<path class="axis" d="M${LEFT} ${TOP}V${bottom}H${RIGHT}"/>
<text x="${(LEFT + RIGHT) / 2}" y="${height - 5}" text-anchor="middle">time, as the entry's number</text><text x="4" y="14">offset, not to scale</text>
${flushes}${writes}${crash}${marks}${lost.map((entry) => rectangle(entry, "guilty"))}${rings}</svg></figure>`;
}
