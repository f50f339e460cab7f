import { didYouMean, GuestioError, invalidArgument, printable } from "@guestio/errors";
import { type BackupOptions, type CopyStatus, connectService, type Operations } from "@guestio/service";
import { FORMATS, formatBytes } from "@guestio/source";
import type { Command } from "commander";
import { follow } from "../ctl/follow.ts";
import { describeCopy, describeDisk, describeStatus } from "../ctl/reports.ts";
import { note } from "../note.ts";
import { whole } from "../number-flags.ts";
import { type DiskFlags, diskSettings, takeDiskFlags } from "../serve/disk-flags.ts";
import { choice, SOURCE } from "../source-flags.ts";

interface Flags {
  readonly json?: boolean;
  readonly disk?: string;
}

type CopyFlags = Flags & Omit<BackupOptions, "file" | "compress"> & { readonly compress?: boolean };

const copyId = whole("a copy's id", 1, Number.MAX_SAFE_INTEGER);

function print<Result>({ json }: Flags, result: Result, describe: (result: Result) => string): void {
  console.log(json ? JSON.stringify(result, undefined, 2) : describe(result));
}

function reportCopy(flags: Flags, copy: CopyStatus): void {
  if (flags.json || !copy.error) print(flags, copy, describeCopy);
  if (copy.error) throw new GuestioError(copy.error.code, printable(copy.error.message));
  for (const text of copy.notes) note(printable(text));
}

export function define(command: Command): void {
  let socket: string | undefined;

  function service(): Operations {
    if (socket === undefined) throw invalidArgument("name the control socket first: guestio ctl SOCKET COMMAND");
    return connectService(socket);
  }
  const verb = (usage: string, description: string) =>
    command.command(usage).description(description).option("--json", "print the result as JSON");
  const onDisk = (usage: string, description: string) =>
    verb(usage, description).option("--disk <name>", "which disk, if the server has several");
  const copying = (kind: "snapshot" | "backup" | "move", description: string) =>
    onDisk(`${kind} <file>`, description)
      .addOption(choice("-O, --to <format>", "the file's format (default: by its extension)", FORMATS))
      .option("--rate <bytes>", "copy at most this much a second, such as 50M")
      .option("--detach", "return once the copy has begun")
      .action(async (file: string, { json, compress, ...flags }: CopyFlags) => {
        if (file === "-") throw invalidArgument("the server writes the copy, so it cannot go to standard output");
        const options = { ...flags, file, detach: true, ...(compress && { compress: "zlib" as const }) };
        const started = service()[kind](options);
        reportCopy({ json }, await (flags.detach ? started : follow(service(), started, true)));
      });
  const scratch = ["--scratch <folder>", "where overwritten data waits (default: the disk's folder)"] as const;
  const existing = ["-n, --existing", "overwrite a device or any other writable source that exists"] as const;

  // The socket comes before the verb, so the verbs are run from here.
  command
    .description("Snapshot, back up, move or change the disks of a `guestio serve --control SOCKET`.")
    .usage("<socket> <command> [options]")
    .argument("<socket>", "the server's control socket")
    .argument("[words...]", "a command, with its arguments and options")
    .helpCommand(false)
    .passThroughOptions()
    .action(async (path: string, words: string[]) => {
      socket = path;
      // Flags such as --disk may come before the verb too.
      const at = words.findIndex((one, index) => !one.startsWith("-") && words[index - 1] !== "--disk");
      const [word, rest] = [words[at], words.filter((_, index) => index !== at)];
      const names = command.commands.map((one) => one.name());
      const chosen = command.commands.find((one) => one.name() === word);
      if (chosen) return void (await chosen.parseAsync(rest, { from: "user" }));
      if (words.includes("--help") || words.includes("-h")) command.help();
      if (word === undefined) throw invalidArgument(`say what to do: ${names.join(", ")}`);
      throw invalidArgument(`there is no command "${word}"${didYouMean(word, names) || ` (only ${names.join(", ")})`}`);
    });

  onDisk("status", "show disks, exports, clients, requests in flight and copies").action(async (flags: Flags) => {
    const all = await service().status();
    const isChosen = (name: string) => (flags.disk ?? name) === name;
    const disks = all.disks.filter(({ name }) => isChosen(name));
    if (flags.disk !== undefined && disks.length === 0) throw invalidArgument(`there is no disk "${flags.disk}"`);
    print(flags, { disks, copies: all.copies.filter(({ disk }) => isChosen(disk)) }, describeStatus);
  });

  copying(
    "snapshot",
    "make a file, or rbd:POOL/IMAGE@NAME, that is the disk as it is now, to be the base of clones",
  ).option(...scratch);
  copying("backup", "copy the disk as it is now, to a file or s3://BUCKET/KEY")
    .option("--since <previous>", "only what has changed since this backup, as a qcow2 on top of it")
    .option("-c, --compress", "qcow2: compress the clusters")
    .option(...existing)
    .option(...scratch);
  copying("move", "copy the disk to another place or format, and switch over").option(...existing);

  const choiceOf = (id: string | undefined, { disk }: Flags) => ({ disk, copy: id === undefined ? id : copyId(id) });
  onDisk("wait [id]", "wait for a copy, by default the disk's latest").action(async (id, flags: Flags) => {
    reportCopy(flags, await follow(service(), service().wait({ ...choiceOf(id, flags), timeoutMs: 0 }), false));
  });
  onDisk("limit <rate> [id]", "give a copy another rate, or off").action(async (rate: string, id, flags: Flags) => {
    print(flags, await service().limit({ ...choiceOf(id, flags), rate }), describeCopy);
  });
  onDisk("cancel [id]", "stop a copy, and remove what it has written").action(async (id, flags: Flags) => {
    print(flags, await service().cancel(choiceOf(id, flags)), describeCopy);
  });

  onDisk("resize <size>", "grow the disk to SIZE, or by +SIZE").action(async (size: string, flags: Flags) => {
    const resized = await service().resize({ disk: flags.disk, size });
    print(flags, resized, () => [`the size is now ${formatBytes(resized.size)}`, ...resized.notes].join("; "));
  });
  onDisk("throttle <limits...>", "replace the disk's limits: iops=N, bytes-per-second=SIZE ..., or off").action(
    async (limits: string[], flags: Flags) => {
      print(flags, await service().throttle({ disk: flags.disk, limits: limits.join(",") }), describeDisk);
    },
  );
  onDisk("fault <rule...>", "add a rule of the faults layer, such as io-error,on=write; or release, or clear").action(
    async (rule: string[], flags: Flags) => {
      print(flags, await service().fault({ disk: flags.disk, rule: rule.join(",") }), describeDisk);
    },
  );
  onDisk("power-cut", "cut the power of the volatile layer, and restore it")
    .option("--seed <number>", "decides which unflushed writes survive", whole("--seed", 0, Number.MAX_SAFE_INTEGER))
    .action(async ({ json, ...options }: Flags & { seed?: number }) => {
      print({ json }, await service().powerCut(options), () => "the power was cut, and is back");
    });

  takeDiskFlags(verb("add <name>", "serve one more disk, until the server stops").argument("<source>", SOURCE)).action(
    async (name: string, source: string, flags: Flags & DiskFlags) => {
      print(flags, await service().add({ name, ...diskSettings(source, flags) }), describeDisk);
    },
  );
  verb("remove <name>", "stop serving a disk, and flush and close it")
    .option("--force", "even if it has clients or a copy is running")
    .action(async (disk: string, { json, force }: Flags & { force?: boolean }) => {
      print({ json }, await service().remove({ disk, force }), () => `${disk} is closed`);
    });
}
