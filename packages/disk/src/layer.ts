import { checkOptions, didYouMean, invalidArgument } from "@guestio/errors";
import type {
  CompletionBackend,
  DiskBackend,
  DiskFeature,
  DiskGeometry,
  DiskRequest,
  ExtentsRequest,
} from "./backend.ts";
import { type Completion, follow } from "./completion.ts";
import { Disk, dirtyBitmapsOf, forward } from "./disk.ts";
import { runLimitOf } from "./extents.ts";
import { withGetters } from "./getters.ts";
import { snapshotOf } from "./request-record.ts";

export interface LayerOptions {
  /** Closing the layer leaves the disk below it open. The default is false. */
  readonly keepOpen?: boolean | undefined;
}

export const OPERATIONS = ["read", "write", "flush", "discard", "writeZeroes"] as const;
export type DiskOperation = (typeof OPERATIONS)[number];

const FEATURES: readonly DiskFeature[] = ["fua", "discard", "writeZeroes", "extents", "resize"];

export const featuresOf = (disk: Disk): DiskFeature[] => FEATURES.filter((feature) => disk.supports(feature));

/** What a layer changes of the disk below it. With neither `start` nor `submit`, every request is passed on. */
export interface LayerChanges
  extends LayerOptions,
    Partial<
      Pick<DiskBackend<DiskFeature>, "name" | "supports" | "maxTransfer" | "bytesBounced" | "submit" | "dirtyBitmaps">
    >,
    Partial<Pick<CompletionBackend<DiskFeature>, "start">> {
  /** The fields in which the layer differs. It is asked again whenever the disk below may have another size. */
  geometry?(below: Required<DiskGeometry>): Partial<DiskGeometry>;
  /** Called when nothing is in flight, before the disk below is closed. */
  close?(): Promise<void> | void;
}

/** The backend of a layer on `inner`. It follows the size of that disk, and has its name and its features. */
export function backendOver(inner: Disk, changes: LayerChanges = {}): CompletionBackend<DiskFeature> {
  if (!(inner instanceof Disk)) throw invalidArgument(`a layer goes on a Disk, not on ${String(inner)}`);
  if (changes.start && changes.submit) throw invalidArgument("a layer has either start or submit, not both");
  const geometry = () => ({ ...inner.geometry, ...changes.geometry?.(inner.geometry) });
  const backend = {
    name: changes.name ?? inner.name,
    supports: changes.supports ?? featuresOf(inner),
    maxTransfer: changes.maxTransfer,
    inner: [inner],
    start: changes.start?.bind(changes) ?? startFor(inner, changes),
    // Only a layer knows whether its requests reach the same offsets below, unless it passes all of them on.
    dirtyBitmaps:
      changes.dirtyBitmaps?.bind?.(changes) ??
      (changes.start || changes.submit ? undefined : () => dirtyBitmapsOf(inner)),
    async close() {
      try {
        await changes.close?.();
      } finally {
        if (!changes.keepOpen) await inner.close();
      }
    },
  };
  return withGetters({ geometry, bytesBounced: () => changes.bytesBounced }, backend);
}

function startFor(inner: Disk, changes: LayerChanges): (request: DiskRequest, completion: Completion) => void {
  if (changes.submit) return (request, completion) => follow(changes.submit?.(snapshotOf(request)), completion);
  return (request, completion) => forward(inner, request, completion);
}

/** Answers with what `disk` knows of the first `length` bytes. Its backend could claim more, so they are cut to that. */
export async function extentsFrom(disk: Disk, request: ExtentsRequest, length: number): Promise<void> {
  request.runs.push(...(await disk.extents(request.offset, length, { limit: runLimitOf(request) })));
}

/** How far an image format finds its file to reach, which need not be whole sectors. */
export function fileLengthOf(disk: Disk & { fileLength?(): number }): number {
  return disk.fileLength?.() ?? disk.size;
}

/** The number of bytes that a request covers. */
export function lengthOf(request: DiskRequest): number {
  if ("buffers" in request) return request.buffers.length;
  return "length" in request ? request.length : 0;
}

export function checkLayer(layer: string, inner: Disk, options: LayerOptions, known: readonly string[]): void {
  if (!(inner instanceof Disk)) throw invalidArgument(`${layer}: it goes on a Disk, not on ${String(inner)}`);
  checkOptions(layer, options, [...known, "keepOpen"]);
  checkFlags(layer, { keepOpen: options.keepOpen });
}

/** The text "false" would count as true. */
export function checkFlags(owner: string, settings: Readonly<Record<string, boolean | undefined>>): void {
  for (const [name, value] of Object.entries(settings)) {
    if (value === undefined || typeof value === "boolean") continue;
    throw invalidArgument(`${owner}: ${name} must be true or false, not ${JSON.stringify(String(value))}`);
  }
}

const NUMBERS = {
  "a whole number": Number.isSafeInteger,
  "a whole number from 0 on": (value: number) => Number.isSafeInteger(value) && value >= 0,
  "a whole number from 1 on": (value: number) => Number.isSafeInteger(value) && value >= 1,
  "a number from 0 on": (value: number) => Number.isFinite(value) && value >= 0,
  "a number above 0": (value: number) => Number.isFinite(value) && value > 0,
  "a number from 0 to 1": (value: number) => Number.isFinite(value) && value >= 0 && value <= 1,
};

/** Refuses any of `settings` that is given and is not of the `expected` kind. */
export function checkNumbers(
  owner: string,
  expected: keyof typeof NUMBERS,
  settings: Readonly<Record<string, number | undefined>>,
): void {
  for (const [name, value] of Object.entries(settings)) {
    if (value === undefined || NUMBERS[expected](value)) continue;
    const shown = typeof value === "number" ? value : JSON.stringify(String(value));
    throw invalidArgument(`${owner}: ${name} must be ${expected}, not ${shown}`);
  }
}

/** Refuses any of `settings` that is given and is not a whole number of sectors. */
export function checkSectors(
  owner: string,
  sectorSize: number,
  settings: Readonly<Record<string, number | undefined>>,
): void {
  checkNumbers(owner, "a whole number from 0 on", settings);
  for (const [name, value] of Object.entries(settings)) {
    if (value === undefined || value % sectorSize === 0) continue;
    throw invalidArgument(`${owner}: ${name} must be a multiple of the ${sectorSize}-byte sector, not ${value}`);
  }
}

export function checkChoice(owner: string, name: string, value: string, choices: readonly string[]): void {
  if (choices.includes(value)) return;
  const hint = didYouMean(String(value), choices) || ` (it can be ${choices.join(", ")})`;
  throw invalidArgument(`${owner}: ${name} cannot be "${String(value)}"${hint}`);
}

export function checkOperations(owner: string, on: readonly string[], choices: readonly DiskOperation[]): void {
  if (!Array.isArray(on) || on.length === 0) {
    throw invalidArgument(`${owner}: on must be a list of one or more of ${choices.join(", ")}`);
  }
  for (const operation of on) checkChoice(owner, "on", operation, choices);
}
