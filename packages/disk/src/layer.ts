import { checkOptions, didYouMean, invalidArgument } from "@guestio/errors";
import type { DiskBackend, DiskFeature, DiskRequest, ExtentsRequest } from "./backend.ts";
import { Disk } from "./disk.ts";

export interface LayerOptions {
  /** Closing the layer leaves the disk below it open. The default is false. */
  readonly keepOpen?: boolean | undefined;
}

export const OPERATIONS = ["read", "write", "flush", "discard", "writeZeroes"] as const;
export type DiskOperation = (typeof OPERATIONS)[number];

const FEATURES: readonly DiskFeature[] = ["fua", "discard", "writeZeroes", "extents", "resize"];

const EXTENTS_AT_ONCE = 256;

export const featuresOf = (disk: Disk): DiskFeature[] => FEATURES.filter((feature) => disk.supports(feature));

/** The backend of a layer that has the shape and the features of `inner`, and passes requests to `submit`. */
export function backendOver(
  inner: Disk,
  { keepOpen }: LayerOptions,
  submit: (request: DiskRequest) => Promise<void> | void,
): DiskBackend<DiskFeature> {
  return {
    name: inner.name,
    get geometry() {
      return inner.geometry;
    },
    supports: featuresOf(inner),
    inner: [inner],
    submit,
    close: () => (keepOpen ? undefined : inner.close()),
  };
}

/** Answers with what `disk` knows of the first `length` bytes. Its backend could claim more, so they are cut to that. */
export async function extentsFrom(disk: Disk, { offset, runs }: ExtentsRequest, length: number): Promise<void> {
  runs.push(...(await disk.extents(offset, length, { limit: EXTENTS_AT_ONCE })));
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
