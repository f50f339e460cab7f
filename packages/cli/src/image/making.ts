// `image create` and `image convert`.
import { roundUp } from "@guestio/disk";
import { invalidArgument } from "@guestio/errors";
import { COMPRESSIONS, type ConvertOptions, checkName, convertImage, describeImage } from "@guestio/image";
import {
  createDisk,
  formatByName,
  formatBytes,
  formatOfNew,
  type ImageFormat,
  parseSize,
  parseSource,
} from "@guestio/source";
import { type Command, Option } from "commander";
import { note } from "../note.ts";
import { choice, layerOption, SOURCE, type SourceFlags, trustOption } from "../source-flags.ts";
import {
  formatFlag,
  quietOption,
  type ReadFlags,
  readOptions,
  runTask,
  say,
  type TaskFlags,
  takeReadFlags,
  takeTaskFlags,
} from "./flags.ts";
import { type LayoutFlags, type Settings, settingsOf, takeLayoutFlags } from "./layout-flags.ts";
import { noteOnBacking, noteOnFormat } from "./reports.ts";

const SECTOR_SIZE = 512;
const AZURE_UNIT = 2 ** 20;

interface NewImageFlags extends LayoutFlags, TaskFlags {
  readonly to?: ImageFormat;
  readonly roundUp?: string;
}

interface ConvertFlags
  extends NewImageFlags,
    ReadFlags,
    Pick<ConvertOptions, "force" | "flush" | "unpack" | "existing" | "targetIsZero"> {
  readonly compress?: boolean;
  readonly targetLayer?: string[];
}

const roundOption = () => new Option("--round-up <size>", "round the size up to a multiple of this; Azure needs 1M");

export function defineMaking(image: Command): void {
  const creation = image
    .command("create")
    .description("make an empty image, or a cheap clone of another")
    .argument("<file>", "the file or rbd:POOL/IMAGE to make; it must not exist")
    .argument("[size]", "such as 512M or 20G (default: that of the backing file)")
    .addOption(formatFlag("-f, --to <format>", "the new file's"))
    .option("-b, --backing <file>", "qcow2: an image to show until this one is written; it is never changed")
    .addOption(formatFlag("-F, --format <format>", "the backing file's"))
    .addOption(trustOption());
  takeLayoutFlags(creation).addOption(roundOption()).addOption(quietOption()).action(create);

  const conversion = image
    .command("convert")
    .description("copy a source into an image, keeping holes")
    .argument("<source>", `${SOURCE}; a file or URL may be compressed, and - is standard input`)
    .argument("<file>", "the file, s3://BUCKET/KEY or rbd:POOL/IMAGE to make, or - for standard output");
  takeReadFlags(conversion)
    .addOption(
      choice("--unpack <how>", "the source's compression (default: by its extension)", [...COMPRESSIONS, "none"]),
    )
    .addOption(formatFlag("-O, --to <format>", "the target's"))
    .option("-c, --compress", "qcow2: compress the clusters")
    .option("--force", "replace the file if it exists")
    .option("-n, --existing", "write into a file, a device or any other writable source that exists")
    .option("--target-is-zero", "with -n: the target reads as zeroes, so write none")
    .addOption(layerOption("--target-layer", "with -n: wrap the target"))
    .option(
      "--no-flush",
      "leave the file in the page cache, as qemu-img does: faster, but not safe from a power failure",
    );
  takeTaskFlags(takeLayoutFlags(conversion).addOption(roundOption())).action(convert);
}

function unitOf({ roundUp: text }: NewImageFlags): number | undefined {
  const unit = text === undefined ? undefined : parseSize(text);
  if (unit === undefined || (unit > 0 && unit % SECTOR_SIZE === 0)) return unit;
  throw invalidArgument(`--round-up takes a multiple of ${SECTOR_SIZE} bytes, not ${text}`);
}

function noteOnAzure(path: string, format: ImageFormat, size: number, { vhdType }: Settings): string | undefined {
  if (format !== "vhd" || vhdType !== "fixed" || size % AZURE_UNIT === 0) return undefined;
  return `Azure would refuse ${path}, as its ${size} bytes are no whole number of MiB; --round-up 1M adds the rest`;
}

async function create(
  path: string,
  sizeText: string | undefined,
  flags: NewImageFlags & SourceFlags & { backing?: string },
) {
  const format = formatOfNew(path, { format: flags.to });
  const given = {
    backing: flags.backing,
    backingFormat: flags.format,
    size: sizeText === undefined ? undefined : parseSize(sizeText),
  };
  const { size, compressionType, ...settings } = settingsOf(flags, format, given);
  if (settings.backingFormat !== undefined && settings.backing === undefined) {
    throw invalidArgument(`--format is for the backing file; for the new image, use --to ${settings.backingFormat}`);
  }
  if (compressionType === "zstd") throw invalidArgument("-o compression_type=zstd is for convert -c");
  const unit = unitOf(flags);
  if (unit !== undefined && size === undefined) throw invalidArgument("--round-up needs a size");
  const rounded =
    size === undefined ? undefined : roundUp(roundUp(size, unit ?? SECTOR_SIZE), settings.sectorSize ?? SECTOR_SIZE);
  await (await createDisk(path, rounded, { ...settings, format, trustBacking: flags.trustBacking })).close();
  const made = await describeImage(path);
  say(flags, `created ${path}: ${made.format}, ${formatBytes(made.size)}`);
  checkName(path, format, { to: format, onNote: note });
  note(noteOnFormat(made));
  note(noteOnBacking(made));
  note(noteOnAzure(path, format, made.size, settings));
}

async function convert(source: string, target: string, flags: ConvertFlags): Promise<void> {
  const { to, force, flush, unpack, existing, targetIsZero, targetLayer: targetLayers } = flags;
  const planned = existing ? "raw" : formatOfNew(target, { format: to });
  const { size, backing, backingFormat, compressionType, ...layout } = settingsOf(flags, planned);
  if (size !== undefined) throw invalidArgument("-o size: the size is that of the source; `image resize` changes it");
  if (backing !== undefined || backingFormat !== undefined) {
    throw invalidArgument("convert makes an image with no backing file; `image rebase` gives it one");
  }
  if (compressionType === "zstd" && !flags.compress) throw invalidArgument("-o compression_type=zstd needs -c");
  const compress = flags.compress ? (compressionType ?? "zlib") : undefined;
  const options = {
    ...readOptions(flags),
    ...layout,
    to,
    compress,
    force,
    flush,
    unpack,
    existing,
    targetIsZero,
    targetLayers,
    roundUp: unitOf(flags),
  };
  const made = await runTask(flags, (task) => convertImage(source, target, { ...options, ...task }));
  const result = `${made.format}, ${formatBytes(made.size)}`;
  // Standard output may be the image itself.
  if (made.target === "pipe") note(flags.quiet ? undefined : `wrote ${result}`);
  else say(flags, `${made.target === "existing" ? "wrote into" : "created"} ${target}: ${result}`);
  if (made.target === "new" && parseSource(target).kind !== "rbd") {
    note(
      noteOnFormat({ source: target, format: made.format, needsFormatOption: formatByName(target) !== made.format }),
    );
  }
  note(noteOnAzure(target, made.format, made.size, layout));
}
