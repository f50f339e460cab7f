import type { Command } from "commander";
import { defineInspection } from "../image/inspection.ts";

export async function define(command: Command, subcommand: string | undefined): Promise<void> {
  command.description("Inspect, create, convert and change disk images. qemu-img's short flags work too.");
  defineInspection(command);
  // Scripts call these often, and loading the others would take longer than they do.
  if (command.commands.some((each) => each.name() === subcommand)) return;
  (await import("../image/making.ts")).defineMaking(command);
  (await import("../image/chores.ts")).defineChores(command);
}
