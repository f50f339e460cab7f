import { hex, invalidArgument, messageOf } from "@guestio/errors";
import { MemoryError } from "../errors.ts";
import { PAGE_SIZE } from "../page.ts";
import { MappedRegion } from "../regions/mapped-region.ts";
import type { Region } from "../regions/region.ts";
import { firstAbove } from "../search.ts";
import { MAX_LOGS } from "./page-maps.ts";
import type { WriteTracker } from "./tracker.ts";

/** The pages that were written while it was open, by any thread. */
export interface WriteLog extends Disposable {
  /** The numbers of the pages written since the last call, ascending. */
  take(): number[];
  /** A second call does nothing. */
  close(): void;
}

export type WriteCallback = (gpa: number, length: number) => void;

const placeOf = ({ storeOffset, start, end }: Region) => `${storeOffset} ${start} ${end}`;

/** A log or a callback, on the regions of one memory and on those that are plugged into it later. */
export abstract class WriteObserver {
  #detachers: (() => void)[] | undefined = [];
  /** A region stays covered when it is unplugged, as requests in flight may still write to it. */
  readonly #covered = new WeakMap<WriteTracker, Set<string>>();

  get isClosed(): boolean {
    return this.#detachers === undefined;
  }

  /** Passes over the regions that it has covered before, so that plugging one in again costs no log and no second call. */
  cover(regions: readonly Region[]): void {
    const added = regions.filter((region) => !this.#covered.get(region.tracker)?.has(placeOf(region)));
    this.attach(added);
    for (const region of added) {
      this.#covered.set(region.tracker, (this.#covered.get(region.tracker) ?? new Set<string>()).add(placeOf(region)));
    }
  }

  close(): void {
    for (const detach of this.#detachers ?? []) detach();
    this.#detachers = undefined;
  }

  [Symbol.dispose](): void {
    this.close();
  }

  protected abstract attach(regions: readonly Region[]): void;

  protected undoOnClose(detach: () => void): void {
    this.#detachers?.push(detach);
  }
}

/** Calls back with the part of each write that is in `region`. */
function listenTo({ tracker, storeOffset, start, end }: Region, callback: WriteCallback): () => void {
  return tracker.listen((offset, length) => {
    const from = Math.max(offset - storeOffset, 0);
    const to = Math.min(offset - storeOffset + length, end - start);
    if (from < to) callback(start + from, to - from);
  });
}

export class CallbackObserver extends WriteObserver {
  readonly #callback: WriteCallback;

  constructor(memoryName: string, callback: WriteCallback) {
    super();
    this.#callback = (gpa, length) => {
      try {
        callback(gpa, length);
      } catch (cause) {
        const message = `${memoryName}: the onWrite callback failed at ${hex(gpa)}: ${messageOf(cause)}`;
        throw new MemoryError("MEMORY_BACKING_FAILED", message, { memoryName, operation: "write", gpa, cause });
      }
    };
  }

  protected attach(regions: readonly Region[]): void {
    for (const region of regions) this.undoOnClose(listenTo(region, this.#callback));
  }
}

export class LogObserver extends WriteObserver implements WriteLog {
  /** Each function moves the written pages of some regions to a list. */
  readonly #collectors: ((pages: number[]) => void)[] = [];

  take(): number[] {
    if (this.isClosed) throw invalidArgument("WriteLog: it is closed");
    const pages: number[] = [];
    for (const take of this.#collectors) take(pages);
    // Two regions may share a page, and one that was plugged in may be anywhere.
    const isAscending = pages.every((page, index) => index === 0 || page > (pages[index - 1] as number));
    return isAscending ? pages : pages.sort((a, b) => a - b).filter((page, index) => page !== pages[index - 1]);
  }

  protected attach(regions: readonly Region[]): void {
    for (const group of groupsOf(regions.filter((region) => region instanceof MappedRegion))) this.#coverMapped(group);
    for (const region of regions) if (!(region instanceof MappedRegion)) this.#coverUnmapped(region);
  }

  #coverMapped(group: readonly Region[]): void {
    const first = group.reduce((a, b) => (b.storeOffset < a.storeOffset ? b : a));
    const end = group.reduce((most, { storeOffset, start, end }) => Math.max(most, storeOffset + (end - start)), 0);
    const { maps } = first.tracker;
    const skew = first.start % PAGE_SIZE;
    const slot = maps.open(first.storeOffset, end - first.storeOffset, skew);
    if (slot === undefined) {
      const { memoryName, start: gpa } = first;
      const message = `${memoryName}: the backing at ${hex(gpa)} already has ${MAX_LOGS} open logs`;
      throw new MemoryError("MEMORY_EXHAUSTED", message, { memoryName, gpa });
    }
    this.undoOnClose(() => maps.close(slot));
    this.#collectors.push((pages) => {
      const marked = maps.take(slot);
      for (const { start, end, storeOffset } of group) {
        const firstPage = Math.floor(start / PAGE_SIZE);
        const shift = firstPage - Math.floor((storeOffset - first.storeOffset + skew) / PAGE_SIZE);
        for (let index = firstAbove(marked, firstPage - shift - 1); index < marked.length; index++) {
          const page = (marked[index] as number) + shift;
          if (page * PAGE_SIZE >= end) break;
          pages.push(page);
        }
      }
    });
  }

  /** An unmapped backing may be far too large for a page map, and only this thread can reach it. */
  #coverUnmapped(region: Region): void {
    const written = new Set<number>();
    this.#collectors.push((pages) => {
      for (const page of written) pages.push(page);
      written.clear();
    });
    const stop = listenTo(region, (gpa, length) => {
      for (let page = Math.floor(gpa / PAGE_SIZE); page * PAGE_SIZE < gpa + length; page++) written.add(page);
    });
    this.undoOnClose(stop);
  }
}

/** Regions of one buffer whose pages line up. Each group needs only one of the buffer's few maps. */
function groupsOf(regions: readonly Region[]): Region[][] {
  const byTracker = new Map<WriteTracker, Map<number, Region[]>>();
  for (const region of regions) {
    const groups = byTracker.get(region.tracker) ?? new Map<number, Region[]>();
    const phase = (region.storeOffset + PAGE_SIZE - (region.start % PAGE_SIZE)) % PAGE_SIZE;
    const group = groups.get(phase) ?? [];
    group.push(region);
    byTracker.set(region.tracker, groups.set(phase, group));
  }
  return [...byTracker.values()].flatMap((groups) => [...groups.values()]);
}
