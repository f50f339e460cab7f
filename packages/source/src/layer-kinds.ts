import type { Disk } from "@guestio/disk";
import { invalidArgument } from "@guestio/errors";
import {
  cache,
  crypt,
  delay,
  type FaultKind,
  faults,
  fileOverlay,
  luks,
  overlay,
  partition,
  record,
  slice,
  throttle,
  trace,
  volatile,
} from "@guestio/layers";
import { type View, versionOf } from "./cache-version.ts";
import { byteRate, duration, flag, latency, operations, probability, rate, wholeNumber } from "./layer-values.ts";
import type { OpenDiskOptions } from "./options.ts";
import { parseSize as size } from "./size.ts";

type Parsers = Readonly<Record<string, (text: string) => unknown>>;
type Settings<Keys extends Parsers> = { readonly [Key in keyof Keys]?: ReturnType<Keys[Key]> };

/** How the source's files are opened. A layer with a file of its own opens it in the same way. */
export type FileAccess = Pick<OpenDiskOptions, "direct" | "engine">;

export interface LayerKind<Keys extends Parsers = Parsers> {
  /** In camel case. People type them with hyphens. */
  readonly keys: Keys;
  /** The key that a first value without one is for, as in `delay:5ms`. */
  readonly bareKey?: keyof Keys & string;
  wrap(disk: Disk, settings: Settings<Keys>, access: FileAccess, view: View): Disk | Promise<Disk>;
}

const kind = <Keys extends Parsers>(definition: LayerKind<Keys>) => definition as unknown as LayerKind;
const path = (text: string) => text;

export const LAYER_KINDS: Readonly<Record<string, LayerKind>> = {
  overlay: kind({
    keys: { file: path, writableBase: flag },
    wrap: (disk, { file }, access) =>
      file === undefined ? overlay(disk) : fileOverlay(disk, { path: file, ...access }),
  }),
  cache: kind({
    keys: { file: path, version: (text) => text, blockSize: size, readAhead: size, fill: flag },
    bareKey: "file",
    wrap(disk, { file, version, ...settings }, access, view) {
      if (file === undefined) throw invalidArgument("it needs file=PATH");
      return cache(disk, { path: file, version: versionOf(disk, view, version), ...settings, ...access });
    },
  }),
  slice: kind({
    keys: { start: size, size, partition: wholeNumber },
    wrap(disk, { partition: number, ...window }) {
      if ((number === undefined) === (Object.keys(window).length === 0)) {
        throw invalidArgument("it needs either partition, or start, size or both");
      }
      return number === undefined ? slice(disk, window) : partition(disk, { number });
    },
  }),
  crypt: kind({
    keys: { keyFile: path, sectorSize: size, ivOffset: wholeNumber, ivLargeSectors: flag, allowDiscards: flag },
    wrap(disk, settings) {
      if (settings.keyFile === undefined) throw invalidArgument("it needs key-file=PATH");
      return crypt(disk, settings);
    },
  }),
  luks: kind({
    keys: { passphraseFile: path, keyFile: path, allowDiscards: flag, maxMemory: size, maxWork: wholeNumber },
    wrap(disk, settings) {
      if ((settings.passphraseFile === undefined) === (settings.keyFile === undefined)) {
        throw invalidArgument("it needs either passphrase-file=PATH or key-file=PATH");
      }
      return luks(disk, settings);
    },
  }),
  delay: kind({
    keys: {
      all: latency,
      read: latency,
      write: latency,
      flush: latency,
      discard: latency,
      writeZeroes: latency,
      seed: wholeNumber,
    },
    bareKey: "all",
    wrap: (disk, settings) => delay(disk, settings),
  }),
  throttle: kind({
    keys: { iops: rate, bytesPerSecond: byteRate, burstRequests: rate, burstBytes: size, on: operations },
    wrap: (disk, settings) => throttle(disk, settings),
  }),
  trace: kind({
    keys: { file: path, name: (text) => text },
    wrap(disk, { file, name }) {
      if (file === undefined) throw invalidArgument("it needs file=PATH");
      return trace(disk, { path: file, name });
    },
  }),
  faults: kind({
    keys: {
      fault: (text) => text.toLowerCase() as FaultKind,
      on: operations,
      offset: size,
      length: size,
      after: wholeNumber,
      times: wholeNumber,
      probability,
      to: size,
      duration,
      seed: wholeNumber,
    },
    bareKey: "fault",
    wrap: (disk, { seed, fault, ...rule }) => faults(disk, { seed, rules: [{ fault: fault as FaultKind, ...rule }] }),
  }),
  record: kind({
    keys: { file: path },
    bareKey: "file",
    wrap(disk, { file }) {
      if (file === undefined) throw invalidArgument("it needs file=LOG");
      return record(disk, { path: file });
    },
  }),
  volatile: kind({
    keys: { seed: wholeNumber, cutAfter: wholeNumber, cacheSize: size },
    wrap: (disk, settings) => volatile(disk, settings),
  }),
};
