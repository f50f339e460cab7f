import type { Command } from "commander";

/** What a file in `commands/` exports. */
export interface CommandModule {
  /** Adds the arguments, options and action. An action that fails throws, or sets `process.exitCode`. */
  define(command: Command, subcommand: string | undefined): void | Promise<void>;
}
