import type { Command } from "commander";
import { defineChores } from "../image/chores.ts";
import { defineInspection } from "../image/inspection.ts";
import { defineMaking } from "../image/making.ts";

export function define(command: Command): void {
  command.description("Inspect, create, convert and change disk images. qemu-img's short flags work too.");
  defineInspection(command);
  defineMaking(command);
  defineChores(command);
}
