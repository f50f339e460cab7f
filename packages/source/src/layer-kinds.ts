import type { Disk } from "@guestio/disk";
import { invalidArgument } from "@guestio/errors";
import type { FaultKind } from "@guestio/layers";
import { type View, versionOf } from "./cache-version.ts";
import { byteRate, duration, flag, latency, operations, probability, rate, wholeNumber } from "./layer-values.ts";
import type { OpenDiskOptions } from "./options.ts";
import { parseSize as size } from "./size.ts";

type Parsers = Readonly<Record<string, (text: string) => unknown>>;
type Settings<Keys extends Parsers> = { readonly [Key in keyof Keys]?: ReturnType<Keys[Key]> };

/** How the source's files are opened. A layer with a file of its own opens it in the same way. */
export type FileAccess = Pick<OpenDiskOptions, "direct" | "engine">;

interface LayerContext {
  readonly layers: typeof import("./built-in-layers.ts");
  readonly access: FileAccess;
  readonly view: View;
}

/** What other code has to know of a layer. A user's module has none of these traits. */
export interface LayerTraits {
  /** Once flushed, it holds nothing that another server could outdate. So it stays open while the disk is exchanged. */
  readonly lasts?: true;
  /** It gives the same bytes whenever the disk below does. An overlay or the key of `crypt` can change unseen. */
  readonly isRepeatable?: true;
  /** Its size or sector size can differ from that of the disk below. */
  readonly changesGeometry?: true;
  readonly encrypts?: true;
  /** It writes a new log, and so can be opened only once. */
  readonly logs?: true;
}

export interface LayerKind<Keys extends Parsers = Parsers> {
  /** For `guestio help layers`. */
  readonly summary: string;
  readonly example: string;
  /** In camel case. People type them with hyphens. */
  readonly keys: Keys;
  /** The key that a first value without one is for, as in `delay:5ms`. */
  readonly bareKey?: keyof Keys & string;
  readonly traits: LayerTraits;
  wrap(disk: Disk, settings: Settings<Keys>, context: LayerContext): Disk | Promise<Disk>;
}

const kind = <Keys extends Parsers>(definition: LayerKind<Keys>) => definition as unknown as LayerKind;
const path = (text: string) => text;

export const LAYER_KINDS: Readonly<Record<string, LayerKind>> = {
  overlay: kind({
    summary: "keeps changes in RAM or a file, over a base that is not written",
    example: "overlay:file=changes.cow",
    traits: {},
    keys: { file: path, writableBase: flag },
    wrap: (disk, { file }, { layers, access }) =>
      file === undefined ? layers.overlay(disk) : layers.fileOverlay(disk, { path: file, ...access }),
  }),
  cache: kind({
    summary: "keeps what was read from a slow source in a local file",
    example: "cache:file=disk.cache,fill=on",
    traits: { isRepeatable: true },
    keys: { file: path, version: (text) => text, blockSize: size, readAhead: size, fill: flag },
    bareKey: "file",
    wrap(disk, { file, version, ...settings }, { layers, access, view }) {
      if (file === undefined) throw invalidArgument("it needs file=PATH");
      return layers.cache(disk, { path: file, version: versionOf(disk, view, version), ...settings, ...access });
    },
  }),
  slice: kind({
    summary: "shows a window or a partition",
    example: "slice:start=1M,size=4M",
    traits: { lasts: true, isRepeatable: true, changesGeometry: true },
    keys: { start: size, size, partition: wholeNumber },
    wrap(disk, { partition: number, ...window }, { layers }) {
      if ((number === undefined) === (Object.keys(window).length === 0)) {
        throw invalidArgument("it needs either partition, or start, size or both");
      }
      return number === undefined ? layers.slice(disk, window) : layers.partition(disk, { number });
    },
  }),
  crypt: kind({
    summary: "encrypts as dm-crypt does",
    example: "crypt:key-file=disk.key",
    traits: { lasts: true, changesGeometry: true, encrypts: true },
    keys: { keyFile: path, sectorSize: size, ivOffset: wholeNumber, ivLargeSectors: flag, allowDiscards: flag },
    wrap(disk, settings, { layers }) {
      if (settings.keyFile === undefined) throw invalidArgument("it needs key-file=PATH");
      return layers.crypt(disk, settings);
    },
  }),
  luks: kind({
    summary: "opens a LUKS volume",
    example: "luks:passphrase-file=secret.txt",
    traits: { lasts: true, isRepeatable: true, changesGeometry: true, encrypts: true },
    keys: { passphraseFile: path, keyFile: path, allowDiscards: flag, maxMemory: size, maxWork: wholeNumber },
    wrap(disk, settings, { layers }) {
      if ((settings.passphraseFile === undefined) === (settings.keyFile === undefined)) {
        throw invalidArgument("it needs either passphrase-file=PATH or key-file=PATH");
      }
      return layers.luks(disk, settings);
    },
  }),
  delay: kind({
    summary: "makes requests slow",
    example: "delay:read=5ms,write=1ms..9ms",
    traits: { lasts: true, isRepeatable: true },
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
    wrap: (disk, settings, { layers }) => layers.delay(disk, settings),
  }),
  throttle: kind({
    summary: "limits requests and bytes a second",
    example: "throttle:iops=500,bytes-per-second=20M",
    traits: { lasts: true, isRepeatable: true },
    keys: { iops: rate, bytesPerSecond: byteRate, burstRequests: rate, burstBytes: size, on: operations },
    wrap: (disk, settings, { layers }) => layers.throttle(disk, settings),
  }),
  trace: kind({
    summary: "logs requests, to be replayed as a benchmark",
    example: "trace:file=guest.iolog",
    traits: { lasts: true, isRepeatable: true, logs: true },
    keys: { file: path, name: (text) => text },
    wrap(disk, { file, name }, { layers }) {
      if (file === undefined) throw invalidArgument("it needs file=PATH");
      return layers.trace(disk, { path: file, name });
    },
  }),
  faults: kind({
    summary: "makes requests fail, hang or go wrong in silence",
    example: "faults:io-error,on=read+write,probability=1%",
    traits: { lasts: true },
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
    wrap: (disk, { seed, fault, ...rule }, { layers }) =>
      layers.faults(disk, { seed, rules: [{ fault: fault as FaultKind, ...rule }] }),
  }),
  record: kind({
    summary: "logs changes and flushes, for guestio crash",
    example: "record:file=writes.log",
    traits: { lasts: true, logs: true },
    keys: { file: path },
    bareKey: "file",
    wrap(disk, { file }, { layers }) {
      if (file === undefined) throw invalidArgument("it needs file=LOG");
      return layers.record(disk, { path: file });
    },
  }),
  volatile: kind({
    summary: "caches writes, and can lose power",
    example: "volatile:cut-after=1000",
    traits: { lasts: true },
    keys: { seed: wholeNumber, cutAfter: wholeNumber, cacheSize: size },
    wrap: (disk, settings, { layers }) => layers.volatile(disk, settings),
  }),
};
