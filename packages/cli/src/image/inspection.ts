// `image info` and `check`, which change nothing unless `check` is told to repair.
import { checkImage, describeChain, describeImage } from "@guestio/image";
import type { Command } from "commander";
import { note } from "../note.ts";
import { choice, SOURCE } from "../source-flags.ts";
import {
  formatFlag,
  type OutputFlags,
  printJson,
  quietOption,
  type ReadFlags,
  readOptions,
  say,
  shareOption,
  type TaskFlags,
  takeOutputFlags,
  takeReadFlags,
} from "./flags.ts";
import { qemuCheckOf, qemuInfoOf } from "./qemu-json.ts";
import { checkLines, infoLines, noteOnFormat, noteOnPacking } from "./reports.ts";

export function defineInspection(image: Command): void {
  takeOutputFlags(takeReadFlags(image.command("info")))
    .description("show a source's format, size, backing file, snapshots and bitmaps")
    .argument("<source>", SOURCE)
    .option("--backing-chain", "show its backing files too")
    .action(info);

  takeOutputFlags(image.command("check"))
    .description("check an image's metadata; exits with 1 if it has errors")
    .argument("<file>", "the image")
    .addOption(formatFlag("-f, --format <format>", "its"))
    .option("--repair", "free leaked clusters if there is nothing worse, and rebuild a dirty qcow2's refcounts")
    .addOption(choice("-r <what>", "the same as --repair", ["leaks", "all"]))
    .addOption(shareOption().conflicts(["repair", "r"]))
    .addOption(quietOption())
    .action(check);
}

async function info(source: string, flags: ReadFlags & OutputFlags & { backingChain?: boolean }): Promise<void> {
  const options = readOptions(flags);
  const images = flags.backingChain ? await describeChain(source, options) : [await describeImage(source, options)];
  const shown = flags.output === "json" ? images.map(qemuInfoOf) : images;
  if (flags.json || flags.output === "json") printJson(flags.backingChain ? shown : shown[0]);
  else console.log(images.map((each) => infoLines(each).join("\n")).join("\n\n"));
  note(images[0] && noteOnFormat(images[0]));
  note(noteOnPacking(source));
}

async function check(path: string, flags: ReadFlags & OutputFlags & TaskFlags & { repair?: boolean; r?: string }) {
  const repair = flags.repair === true || flags.r !== undefined;
  const report = await checkImage(path, { format: flags.format, repair, shared: flags.forceShare });
  if (flags.json) printJson(report);
  else if (flags.output === "json") printJson(qemuCheckOf(path, report));
  else say({ quiet: flags.quiet && report.errorCount === 0 }, checkLines(path, report).join("\n"));
  if (report.errorCount > 0) process.exitCode = 1;
}
