import type { Command } from "commander";

/**
 * Makes it an error to give a flag twice, in `command` and all below it. Otherwise the last would win in silence, and
 * `--nbd A --nbd B` would serve only B. A flag that collects its values into an array may repeat.
 */
export function refuseRepeatedFlags(command: Command): void {
  for (const option of command.options) {
    let count = 0;
    // Commander's own listener came first, and has stored the value.
    command.on(`option:${option.name()}`, () => {
      const collects = Array.isArray(command.getOptionValue(option.attributeName()));
      if (++count > 1 && !collects) command.error(`${option.long ?? option.short} can be given only once`);
    });
  }
  for (const subcommand of command.commands) refuseRepeatedFlags(subcommand);
}
