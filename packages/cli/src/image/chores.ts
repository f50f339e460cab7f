// `image resize`, `commit` and `rebase`, which change an image in place.
import { printable } from "@guestio/errors";
import { commitImage, describeImage, rebaseImage, resizeImage } from "@guestio/image";
import { formatBytes, type ImageFormat, parseSize } from "@guestio/source";
import type { Command } from "commander";
import { note } from "../note.ts";
import { type SourceFlags, trustOption } from "../source-flags.ts";
import { formatFlag, quietOption, runTask, say, type TaskFlags, takeTaskFlags } from "./flags.ts";
import { noteOnBacking } from "./reports.ts";

type ChoreFlags = Omit<SourceFlags, "layer"> & TaskFlags;

export function defineChores(image: Command): void {
  const onFile = (name: string, description: string) =>
    image
      .command(name)
      .description(description)
      .argument("<file>", "the image")
      .addOption(formatFlag("-f, --format <format>", "its"))
      .addOption(trustOption());

  onFile("resize", "give a raw or qcow2 image another size")
    .argument("<size>", "such as 20G or +5G; to take some off, end with -- -5G")
    .option("--shrink", "allow a smaller size, which destroys what lies beyond it")
    .addOption(quietOption())
    .action(resize);

  takeTaskFlags(onFile("commit", "write what a qcow2 image holds into its backing file, and empty the image"))
    .option("-d, --keep", "do not empty the image")
    .action(commit);

  takeTaskFlags(onFile("rebase", "give a qcow2 image another backing file, and keep what it reads as"))
    .requiredOption("-b, --backing <file>", 'the new backing file, or "" for none')
    .addOption(formatFlag("-F, --backing-format <format>", "the new backing file's"))
    .option("-u, --unsafe", "change only the name, as after moving the backing file")
    .action(rebase);
}

async function resize(path: string, text: string, flags: ChoreFlags & { shrink?: boolean }): Promise<void> {
  const { format, trustBacking, shrink } = flags;
  const [, sign, amount = ""] = /^\s*([+-]?)(.*)$/s.exec(text) ?? [];
  const bytes = sign === "-" ? -parseSize(amount) : parseSize(amount);
  const { oldSize, size } = await resizeImage(path, bytes, {
    format,
    trustBacking,
    shrink,
    relative: sign !== "",
    onNote: note,
  });
  say(flags, `resized ${path} from ${formatBytes(oldSize)} to ${formatBytes(size)}`);
}

async function commit(path: string, flags: ChoreFlags & { keep?: boolean }): Promise<void> {
  const { format, trustBacking, keep } = flags;
  const { backingFile, bytes } = await runTask(flags, (task) =>
    commitImage(path, { format, trustBacking, keep, ...task }),
  );
  say(flags, `committed ${formatBytes(bytes)} of ${path} to ${printable(backingFile)}`);
}

async function rebase(
  path: string,
  flags: ChoreFlags & { backing: string; backingFormat?: ImageFormat; unsafe?: boolean },
) {
  const { format, trustBacking, backingFormat, unsafe } = flags;
  const options = { format, trustBacking, backingFormat, unsafe };
  const { backingFile, bytes } = await runTask(flags, (task) =>
    rebaseImage(path, flags.backing || undefined, { ...options, ...task }),
  );
  const now = backingFile === undefined ? "no backing file" : `the backing file ${backingFile}`;
  say(flags, `${path} now has ${now}${bytes > 0 ? `, and holds ${formatBytes(bytes)} more itself` : ""}`);
  note(noteOnBacking(await describeImage(path, { format: "qcow2" })));
}
