import { stat } from "node:fs/promises";
import { type Disk, type Extent, eachInFlight, nullDisk, roundDown, roundUp } from "@guestio/disk";
import { invalidArgument } from "@guestio/errors";
import { formatBytes, layersWith, parseSource } from "@guestio/source";
import { changesData, directionsOf } from "../jobs/job.ts";
import type { Region } from "../load/blocks.ts";
import { sumOf } from "../results/result.ts";
import { formatShare } from "../results/units.ts";
import { filesUnder, type Placement } from "./place.ts";

type Note = (text: string) => void;

/** A region in more pieces is judged by its start. */
const MAX_EXTENTS = 1024;
const MAX_EXTENTS_TO_FREE = 2 ** 20;
const NOTABLE_SHARE = 0.01;
/** An image's tables, and a file system's, grow by less without any data. */
const NOTABLE_BYTES = 2 ** 20;

/** The share of a region that reads as zeroes without being stored. */
async function emptyShareOf(disk: Disk, { offset, length }: Region): Promise<number> {
  const start = roundDown(offset, disk.sectorSize);
  const end = Math.min(disk.size, roundUp(offset + length, disk.sectorSize));
  if (!disk.supports("extents") || start >= end) return 0;
  // A disk that cannot say is still worth measuring.
  const extents = await disk.extents(start, end - start, { limit: MAX_EXTENTS }).catch((): Extent[] => []);
  return sumOf(extents, ({ zero, length }) => (zero ? length : 0)) / sumOf(extents, ({ length }) => length) || 0;
}

/** Says so if jobs read what is not stored, unless they ask for a disk that stores nothing. */
export async function noteHoles(disk: Disk, placements: readonly Placement[], note: Note): Promise<void> {
  const readers = placements.filter(
    ({ job, source }) => directionsOf(job).includes("read") && !job.createOnly && parseSource(source).kind !== "null",
  );
  const distinct = new Map(readers.map((each) => [`${each.number} ${each.region.offset}`, each]));
  const noted = new Set<number>();
  for (const { job, number, source, region, fileCount } of distinct.values()) {
    const share = noted.has(number) ? 0 : await emptyShareOf(disk, region);
    if (share < NOTABLE_SHARE) continue;
    noted.add(number);
    const place = fileCount > 1 ? "some of its files have" : `${formatShare(share)} of its part of ${source} is`;
    note(
      `${job.name}: ${place} holes or unallocated clusters, and reading those touches no storage: write there first`,
    );
  }
}

async function storedBytesOf(disk: Disk): Promise<number> {
  const statuses = await Promise.all(filesUnder(disk).map(({ name }) => stat(name).catch(() => undefined)));
  return sumOf(statuses, (status) => 512 * (status?.blocks ?? 0));
}

/** Follows a disk that a comparison writes to, whose first writes may cost more than later ones as they allocate. */
export class ThinDiskTracker {
  /** Set when a round begins, and cleared when the disk has been reset. */
  isUsed = true;
  #first: { readonly region: Region; readonly empty: number; readonly stored: number } | undefined;
  #holes: Extent[] | undefined;

  /** Call this before each run that writes. */
  async noteIfFilled(disk: Disk, placements: readonly Placement[], note: Note): Promise<void> {
    const writer = placements.find(({ job }) => changesData(job));
    if (writer === undefined) return;
    const region = this.#first?.region ?? writer.region;
    const now = { region, empty: await emptyShareOf(disk, region), stored: await storedBytesOf(disk) };
    this.#first ??= now;
    const { empty, stored } = this.#first;
    const hasGrown = now.stored - stored > Math.max(NOTABLE_BYTES, NOTABLE_SHARE * region.length);
    if (!hasGrown && empty - now.empty < NOTABLE_SHARE) return;
    const effect = "so its first run allocated space and later ones overwrite it";
    note(`${writer.source} is thin and has filled up, ${effect}: --fresh starts each round empty again`);
  }

  /** Frees what has been allocated since the first call. It touches nothing that held data then. */
  async reset(disk: Disk, source: string): Promise<void> {
    const refusal = (problem: string) => invalidArgument(`--fresh: ${source} ${problem}`);
    const [overlay] = layersWith(disk, "discardChanges");
    if (this.#holes === undefined) {
      if (overlay) {
        await using copy = nullDisk(overlay.size, { sectorSize: overlay.sectorSize });
        await overlay.commit(copy);
        if (copy.counters.requests > copy.counters.flushes)
          throw refusal("has an overlay with changes, which would be lost");
      } else if (filesUnder(disk).length > 1) {
        throw refusal("has a backing file, or is several files, so its writes cannot be undone: add --layer overlay");
      }
      const extents = overlay ? [] : await disk.extents(0, disk.size, { limit: MAX_EXTENTS_TO_FREE });
      this.#holes = extents.filter(({ zero }) => zero);
      const empty = sumOf(this.#holes, ({ length }) => length);
      if (empty > 0 && !disk.supports("discard"))
        throw refusal(`cannot free its ${formatBytes(empty)} of empty space again`);
    }
    // The first round gets this too, as it also frees space that was reserved and never written.
    await overlay?.discardChanges();
    await eachInFlight(this.#holes, ({ offset, length }) => disk.discard(offset, length));
    await disk.flush();
    this.isUsed = false;
  }
}
