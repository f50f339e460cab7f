#!/usr/bin/env node
import { codeOf, GuestioError, messageOf } from "@guestio/errors";
import { Command, CommanderError } from "commander";
import manifest from "../../../package.json" with { type: "json" };
import type { CommandModule } from "./command.ts";
import { printLayerNotices } from "./layer-notices.ts";
import { takeProgressSignal } from "./progress-signal.ts";
import { refuseRepeatedFlags } from "./repeated-flags.ts";

const FAILURE = 1;
const WRONG_CALL = 2;

/** Only the command that runs is loaded. */
const commands: Record<string, [summary: string, load: () => Promise<CommandModule>]> = {
  bench: ["run fio jobs on a disk, or compare disks", () => import("./commands/bench.ts")],
  serve: ["serve a disk over vhost-user, NBD or FUSE", () => import("./commands/serve.ts")],
  ctl: ["snapshot, back up, move or change the disks of a running server", () => import("./commands/ctl.ts")],
  image: ["inspect, create, convert and change disk images", () => import("./commands/image.ts")],
  crash: ["find the write that a power failure must not lose", () => import("./commands/crash.ts")],
  fuzz: ["fuzz guest memory, disks and protocols", () => import("./commands/fuzz.ts")],
  vmi: ["look inside the memory of a Linux or Windows guest", () => import("./commands/vmi.ts")],
  flow: ["run workflows, and generate CI files", () => import("./commands/flow.ts")],
  doctor: ["say what works on this machine, and why not", () => import("./commands/doctor.ts")],
  completion: ["print the completion script for bash or zsh", () => import("./commands/completion.ts")],
};

async function run(args: string[]): Promise<void> {
  if (args[0] === "help" && args[1] !== undefined) {
    const topic = (await import("./help-topics.ts")).HELP_TOPICS.get(args[1]);
    if (topic) return console.log(topic().join("\n\n"));
  }
  const program = new Command("guestio")
    .description(manifest.description)
    .version(manifest.version)
    .addHelpText("after", "\n`guestio help sources` and `guestio help layers` say how to name a disk.")
    .enablePositionalOptions()
    .showSuggestionAfterError()
    .configureOutput({
      outputError: (text, write) =>
        write(
          `guestio: ${text
            .replace(/^error: /, "")
            .trim()
            .replaceAll("\n", " ")}\n`,
        ),
    })
    .exitOverride();
  const asked = args[0] === "help" ? args[1] : args[0];
  // The script calls `completion SHELL -- WORDS...`, which needs the command that is being typed too.
  const completed = args[0] === "completion" ? args[3] : undefined;
  for (const [name, [summary, load]] of Object.entries(commands)) {
    const command = program.command(name).summary(summary);
    if (name === asked || name === completed)
      await (await load()).define(command, args[0] === name ? args[1] : undefined);
  }
  refuseRepeatedFlags(program);
  await program.parseAsync(args, { from: "user" });
}

function report(thrown: unknown): number {
  if (thrown instanceof CommanderError) return thrown.exitCode === 0 ? 0 : WRONG_CALL;
  const isSystemError = thrown instanceof Error && "syscall" in thrown;
  // Anything else is a fault of ours, or of a user's module, and its stack helps to find it.
  console.error(thrown instanceof GuestioError || isSystemError ? `guestio: ${messageOf(thrown)}` : thrown);
  return codeOf(thrown) === "INVALID_ARGUMENT" ? WRONG_CALL : FAILURE;
}

// A reader that has seen enough, such as `head`, is no failure.
process.stdout.on("error", (error) => {
  if (codeOf(error) !== "EPIPE") process.exitCode = report(error);
});

try {
  await takeProgressSignal();
  printLayerNotices();
  await run(process.argv.slice(2));
} catch (thrown) {
  process.exitCode = report(thrown);
}
