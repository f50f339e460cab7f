import type { Command } from "commander";

/** Scripts call these often, and loading them all would take longer than most of them do. */
const groups: [names: string[], load: () => Promise<(image: Command) => void>][] = [
  [["info", "check"], async () => (await import("../image/inspection.ts")).defineInspection],
  [["map", "compare"], async () => (await import("../image/content.ts")).defineContent],
  [["create", "convert"], async () => (await import("../image/making.ts")).defineMaking],
  [["resize", "commit", "rebase"], async () => (await import("../image/chores.ts")).defineChores],
];

export async function define(command: Command, subcommand: string | undefined): Promise<void> {
  command.description("Inspect, create, convert and change disk images. qemu-img's short flags work too.");
  const asked = groups.filter(([names]) => names.some((name) => name === subcommand));
  for (const [, load] of asked.length > 0 ? asked : groups) (await load())(command);
}
