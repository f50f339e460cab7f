import { invalidArgument } from "@guestio/errors";
import { checkImage, convertImage, describeImage } from "@guestio/image";
import {
  createDisk,
  FORMATS,
  formatBytes,
  type ImageFormat,
  type NewImageOptions,
  openDisk,
  parseSize,
} from "@guestio/source";
import type { Command } from "commander";
import { untilInterrupted } from "../image/interruption.ts";
import { showProgress } from "../image/progress.ts";
import { checkLines, infoLines, noteOnBacking, noteOnFormat } from "../image/reports.ts";
import { note } from "../note.ts";
import { choice, formatOption, type SourceFlags, sourceOptions, takeSource, trustOption } from "../source-flags.ts";

interface NewImageFlags extends Pick<NewImageOptions, "vhdType"> {
  readonly to?: ImageFormat;
  readonly clusterSize?: string;
  readonly refcountBits?: string;
  readonly qcow2Version?: string;
}

export function define(command: Command): void {
  command.description("Inspect, create, convert and check raw, qcow2 and VHD images.");

  takeSource(command.command("info").description("show a source's format, size and backing file"))
    .option("--json", "print JSON")
    .action(info);

  const creation = command
    .command("create")
    .description("make an empty image, or a cheap clone of another")
    .argument("<file>", "the image to make; it must not exist")
    .argument("[size]", "such as 512M or 20G (default: that of the backing file)")
    .option("--backing <file>", "qcow2: an image to show until this one is written; it is never changed")
    .addOption(formatOption("the backing file's"))
    .addOption(trustOption());
  takeNewImage(creation).action(create);

  const conversion = takeSource(command.command("convert").description("copy a source into a new image, keeping holes"))
    .argument("<file>", "the image to make")
    .option("--force", "replace the file if it exists")
    .option(
      "--no-flush",
      "leave the file in the page cache, as qemu-img does: faster, but not safe from a power failure",
    );
  takeNewImage(conversion).action(convert);

  command
    .command("check")
    .description("check the metadata of a qcow2 or VHD image; exits with 1 if it has errors")
    .argument("<file>", "the image")
    .addOption(formatOption("its"))
    .option("--repair", "free leaked clusters, if there is nothing worse")
    .option("--json", "print JSON")
    .action(check);
}

function takeNewImage(command: Command): Command {
  return command
    .addOption(choice("--to <format>", "the new file's format (default: by its extension)", FORMATS))
    .option("--cluster-size <size>", "qcow2: a power of two from 512 to 2M (default: 64K)")
    .addOption(choice("--refcount-bits <bits>", "qcow2 (default: 16)", ["1", "2", "4", "8", "16", "32", "64"]))
    .addOption(choice("--qcow2-version <version>", "(default: 3)", ["2", "3"]))
    .addOption(choice("--vhd-type <type>", "Azure needs fixed (default: dynamic)", ["dynamic", "fixed"]));
}

const newImageOptions = ({ to, clusterSize, refcountBits, qcow2Version, vhdType }: NewImageFlags): NewImageOptions => ({
  format: to,
  clusterSize: clusterSize === undefined ? undefined : parseSize(clusterSize),
  refcountBits: refcountBits === undefined ? undefined : Number(refcountBits),
  qcow2Version: qcow2Version === undefined ? undefined : (Number(qcow2Version) as 2 | 3),
  vhdType,
});

async function info(source: string, flags: SourceFlags & { json?: boolean }): Promise<void> {
  const found = await describeImage(source, sourceOptions(flags));
  console.log(flags.json ? JSON.stringify(found, undefined, 2) : infoLines(found).join("\n"));
  note(noteOnFormat(found));
}

async function create(
  path: string,
  size: string | undefined,
  flags: NewImageFlags & SourceFlags & { backing?: string },
) {
  const { backing, format: backingFormat, trustBacking } = flags;
  if (backingFormat !== undefined && backing === undefined) {
    throw invalidArgument(`--format is for the backing file; for the new image, use --to ${backingFormat}`);
  }
  const options = { ...newImageOptions(flags), backing, backingFormat, trustBacking };
  const disk = await createDisk(path, size === undefined ? undefined : parseSize(size), options);
  await disk.close();
  const made = await describeImage(path);
  console.log(`created ${path}: ${made.format}, ${formatBytes(made.size)}`);
  note(noteOnFormat(made));
  note(noteOnBacking(made));
}

async function convert(
  source: string,
  path: string,
  flags: NewImageFlags & SourceFlags & { force?: boolean; flush: boolean },
) {
  const options = { ...newImageOptions(flags), force: flags.force, flush: flags.flush };
  const disk = await openDisk(source, { ...sourceOptions(flags), readOnly: true });
  const progress = showProgress(disk.size);
  try {
    await untilInterrupted((signal) => convertImage(disk, path, { ...options, signal, onProgress: progress.update }));
  } finally {
    progress.stop();
    await disk.close();
  }
  console.log(`created ${path}: ${formatBytes(disk.size)}`);
}

async function check(path: string, { json, ...options }: { format?: ImageFormat; repair?: boolean; json?: boolean }) {
  const report = await checkImage(path, options);
  console.log(json ? JSON.stringify(report, undefined, 2) : checkLines(path, report).join("\n"));
  if (report.errorCount > 0) process.exitCode = 1;
}
