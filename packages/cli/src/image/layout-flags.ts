// How a new image is laid out: our flags, and the same settings as qemu-img's `-o KEY=VALUE`.
import { didYouMean, invalidArgument } from "@guestio/errors";
import { type ImageFormat, itemsOf, type LayoutOptions, parseSize } from "@guestio/source";
import type { Command } from "commander";
import { choice } from "../source-flags.ts";
import { formatIn } from "./flags.ts";

export interface LayoutFlags extends Pick<LayoutOptions, "vhdType"> {
  readonly clusterSize?: string;
  readonly refcountBits?: string;
  readonly qcow2Version?: string;
  readonly blockSize?: string;
  readonly sectorSize?: string;
  readonly options?: string[];
}

export interface Settings extends LayoutOptions {
  readonly size?: number | undefined;
  readonly backing?: string | undefined;
  readonly backingFormat?: ImageFormat | undefined;
  readonly compressionType?: "zlib" | "zstd" | undefined;
}

export const takeLayoutFlags = (command: Command): Command =>
  command
    .option("--cluster-size <size>", "qcow2: a power of two from 512 to 2M (default: 64K)")
    .addOption(choice("--refcount-bits <bits>", "qcow2 (default: 16)", ["1", "2", "4", "8", "16", "32", "64"]))
    .addOption(choice("--qcow2-version <version>", "(default: 3)", ["2", "3"]))
    .addOption(
      choice("--vhd-type <type>", "vhd and vhdx; Azure needs a fixed vhd (default: dynamic)", ["dynamic", "fixed"]),
    )
    .option("--block-size <size>", "vhdx: a power of two from 1M to 256M")
    .addOption(choice("--sector-size <bytes>", "vhdx (default: 512)", ["512", "4096"]))
    .option(
      "-o, --options <key=value,...>",
      `as in qemu-img: ${Object.keys(KEYS).join(", ")}`,
      (text, earlier: string[] = []) => [...earlier, text],
    );

type Reader = (value: string, format: ImageFormat) => Settings;

function oneOf<Value>(value: string, meanings: Readonly<Record<string, Value>>): Value {
  if (Object.hasOwn(meanings, value)) return meanings[value] as Value;
  throw invalidArgument(`it can be ${Object.keys(meanings).join(", ")}, not ${JSON.stringify(value)}`);
}

/** For a key that is taken only with the value that says what we do anyway. */
const only =
  (...values: string[]): Reader =>
  (value) =>
    oneOf(value, Object.fromEntries(values.map((each) => [each, {}])));

const [ON, OFF] = [
  ["on", "yes", "true"],
  ["off", "no", "false"],
];

const KEYS: Readonly<Record<string, Reader>> = {
  size: (value) => ({ size: parseSize(value) }),
  backing_file: (backing) => ({ backing }),
  backing_fmt: (value) => ({ backingFormat: formatIn(value) }),
  cluster_size: (value) => ({ clusterSize: parseSize(value) }),
  block_size: (value) => ({ blockSize: parseSize(value) }),
  refcount_bits: (value) => ({ refcountBits: parseSize(value) }),
  compat: (value) => ({ qcow2Version: oneOf(value, { "0.10": 2, v2: 2, "1.1": 3, v3: 3 } as const) }),
  compression_type: (value) => ({ compressionType: oneOf(value, { zlib: "zlib", zstd: "zstd" } as const) }),
  subformat: (value, format) =>
    format === "vmdk"
      ? only("streamOptimized")(value, format)
      : { vhdType: oneOf(value, { dynamic: "dynamic", fixed: "fixed" } as const) },
  force_size: only(...ON),
  preallocation: only("off"),
  lazy_refcounts: only(...OFF),
  extended_l2: only(...OFF),
  adapter_type: only("lsilogic"),
};

function readItem(item: string, format: ImageFormat): Settings {
  // As in QEMU, a key alone turns it on.
  const [, key = "", value = "on"] = /^([^=]*)(?:=(.*))?$/s.exec(item) ?? [];
  const known = Object.keys(KEYS);
  const reader = Object.hasOwn(KEYS, key) ? KEYS[key] : undefined;
  if (!reader) {
    throw invalidArgument(`-o ${key} is not supported${didYouMean(key, known) || ` (there are ${known.join(", ")})`}`);
  }
  try {
    return reader(value, format);
  } catch (error) {
    throw invalidArgument(`-o ${key}: ${(error as Error).message}`);
  }
}

/** The settings of an image of `format`. `others` are those that the command has flags of its own for. */
export function settingsOf(flags: LayoutFlags, format: ImageFormat, others: Settings = {}): Settings {
  const { clusterSize, refcountBits, qcow2Version, vhdType, blockSize, sectorSize, options = [] } = flags;
  const settings: Record<string, unknown> = {
    ...others,
    clusterSize: clusterSize === undefined ? undefined : parseSize(clusterSize),
    refcountBits: refcountBits === undefined ? undefined : Number(refcountBits),
    qcow2Version: qcow2Version === undefined ? undefined : Number(qcow2Version),
    vhdType,
    blockSize: blockSize === undefined ? undefined : parseSize(blockSize),
    sectorSize: sectorSize === undefined ? undefined : Number(sectorSize),
  };
  for (const item of options.flatMap(itemsOf)) {
    for (const [name, value] of Object.entries(readItem(item, format))) {
      if (settings[name] !== undefined && settings[name] !== value) {
        throw invalidArgument(`-o ${item} contradicts another argument`);
      }
      settings[name] = value;
    }
  }
  return settings;
}
