// `image map` and `compare`, which go through a whole disk.
import { once } from "node:events";
import { GuestioError, hex, printable } from "@guestio/errors";
import { compareImages, type MapEntry, mapImage } from "@guestio/image";
import type { ImageFormat } from "@guestio/source";
import type { Command } from "commander";
import { note } from "../note.ts";
import { SOURCE, trustOption } from "../source-flags.ts";
import {
  formatFlag,
  type OutputFlags,
  type ReadFlags,
  readOptions,
  runTask,
  say,
  shareOption,
  type TaskFlags,
  takeOutputFlags,
  takeReadFlags,
  takeTaskFlags,
} from "./flags.ts";
import { noteOnPacking } from "./reports.ts";

/** As with cmp and qemu-img, 1 says that the two differ, so a failure has to be told apart from that. */
const COMPARISON_FAILED = 2;

export function defineContent(image: Command): void {
  takeOutputFlags(takeReadFlags(image.command("map")))
    .description("show which parts of a source hold data, and where")
    .argument("<source>", SOURCE)
    .action(map);

  const comparison = image
    .command("compare")
    .description("compare what two sources read as; exits with 1 if they differ, and with 2 if that cannot be told")
    .argument("<first>", SOURCE)
    .argument("<second>", "another")
    .addOption(formatFlag("-f, --format <format>", "the first one's"))
    .addOption(formatFlag("-F, --second-format <format>", "the second one's"))
    .option("-s, --strict", "also take different sizes for a difference")
    .addOption(trustOption())
    .addOption(shareOption());
  takeTaskFlags(comparison).action(compare);
}

const COLUMN = 16;
const mapRow = (...cells: string[]) =>
  cells
    .map((cell) => cell.padEnd(COLUMN))
    .join("")
    .trimEnd();

function mapLine({ start, length, offset, file }: MapEntry): string {
  return mapRow(hex(start), hex(length), offset === undefined ? "-" : hex(offset), printable(file));
}

/** It prints as it goes, as a fragmented image has millions of entries. */
async function map(source: string, flags: ReadFlags & OutputFlags): Promise<void> {
  note(noteOnPacking(source));
  const isJson = flags.json === true || flags.output === "json";
  let text = isJson ? "[" : `${mapRow("Offset", "Length", "Mapped to", "File")}\n`;
  let separator = "";
  for await (const entry of mapImage(source, readOptions(flags))) {
    if (isJson) text += `${separator}${JSON.stringify(flags.json ? entry : { ...entry, file: undefined })}`;
    else if (entry.data) text += `${mapLine(entry)}\n`;
    separator = ",\n";
    if (text.length < 65536) continue;
    if (!process.stdout.write(text)) await once(process.stdout, "drain").catch(() => {});
    if (process.stdout.destroyed) return;
    text = "";
  }
  process.stdout.write(isJson ? `${text}]\n` : text);
}

async function compare(
  first: string,
  second: string,
  flags: ReadFlags & TaskFlags & { secondFormat?: ImageFormat; strict?: boolean },
) {
  const { format, secondFormat, trustBacking, forceShare: shared } = flags;
  note(noteOnPacking(first) ?? noteOnPacking(second));
  try {
    const options = { format, secondFormat, trustBacking, shared };
    const { firstDifference, sizes } = await runTask(flags, (task) =>
      compareImages(first, second, { ...options, ...task }),
    );
    const bySize = sizes[0] === sizes[1] ? undefined : `the sizes differ: ${sizes[0]} and ${sizes[1]} bytes`;
    const byContent = firstDifference === undefined ? undefined : `they differ at offset ${firstDifference}`;
    const difference = byContent ?? (flags.strict ? bySize : undefined);
    if (difference !== bySize) note(bySize);
    say(flags, difference ?? "they are identical");
    if (difference !== undefined) process.exitCode = 1;
  } catch (error) {
    if (!(error instanceof GuestioError)) throw error;
    console.error(`guestio: ${error.message}`);
    process.exitCode = COMPARISON_FAILED;
  }
}
