import { invalidArgument } from "@guestio/errors";
import type { Timeline } from "../log/timeline.ts";

/** Sectors of one change, counted from its start. `end` is not included. */
export type SectorRange = readonly [start: number, end: number];

export interface CrashState {
  /** The crash comes after this many entries. */
  readonly point: number;
  /** The numbers of the changes that did not survive whole, ascending. */
  readonly lost: readonly number[];
  /** For those of them that were torn: the sectors that were lost, ascending. */
  readonly torn?: ReadonlyMap<number, readonly SectorRange[]> | undefined;
}

const formatRange = (first: number, last: number) => (first === last ? `${first}` : `${first}-${last}`);

const formatSectors = (ranges: readonly SectorRange[]): string =>
  ranges.map(([start, end]) => formatRange(start, end - 1)).join("+");

/** `40:17,20-25,31@0-3+6` is a crash after 40 entries that loses 17, all it can of 20 to 25, and sectors of 31. */
export function formatState({ point, lost, torn }: CrashState): string {
  const items: string[] = [];
  for (let index = 0; index < lost.length; index++) {
    const first = lost[index] as number;
    const sectors = torn?.get(first);
    let last = first;
    while (!sectors && lost[index + 1] === last + 1 && !torn?.has(last + 1)) last = lost[++index] as number;
    items.push(sectors ? `${first}@${formatSectors(sectors)}` : formatRange(first, last));
  }
  return items.length === 0 ? `${point}` : `${point}:${items.join(",")}`;
}

/** Refuses a state that no crash can leave. */
export function parseState(text: string, timeline: Timeline): CrashState {
  const refusal = (problem: string) => invalidArgument(`the state ${JSON.stringify(text)} ${problem}`);
  const malformed = () => refusal("is not of the form POINT[:LOST,...], such as 40 or 40:17,20-25,31@0-3");
  function parseRange(range: string, least: number): [first: number, last: number] {
    const [, first, last = first] = /^(\d+)(?:-(\d+))?$/.exec(range) ?? [];
    if (first === undefined) throw malformed();
    if (Number(first) < least || Number(last) < Number(first)) throw refusal(`is not in ascending order at ${range}`);
    return [Number(first), Number(last)];
  }
  function parseSectors(number: number, list: string): SectorRange[] {
    const count = timeline.entry(number).length / timeline.sectorSize;
    const ranges: SectorRange[] = [];
    for (const range of list.split("+")) {
      const [first, last] = parseRange(range, ranges.at(-1)?.[1] ?? 0);
      if (last >= count) throw refusal(`loses sector ${last} of entry ${number}, which has ${count} sectors`);
      ranges.push([first, last + 1]);
    }
    return ranges;
  }

  const [, digits, items] = /^(\d+)(?::(.+))?$/.exec(String(text).trim()) ?? [];
  if (digits === undefined) throw malformed();
  const point = Number(digits);
  if (point > timeline.end) throw refusal(`is beyond the log, which has ${timeline.end} entries`);
  const lost: number[] = [];
  const torn = new Map<number, SectorRange[]>();
  for (const item of items?.split(",") ?? []) {
    const [range = "", sectors, ...extra] = item.trim().split("@");
    const [first, last] = parseRange(range, (lost.at(-1) ?? -1) + 1);
    if (extra.length > 0 || (sectors !== undefined && first !== last)) throw malformed();
    const safe = [first, last].find((number) => !timeline.isPending(number, point));
    if (safe !== undefined) throw refusal(`loses entry ${safe}, which is not an unflushed write at that point`);
    for (let number = first; number <= last; number++) if (timeline.isPending(number, point)) lost.push(number);
    if (sectors !== undefined) torn.set(first, parseSectors(first, sectors));
  }
  return { point, lost, torn };
}
