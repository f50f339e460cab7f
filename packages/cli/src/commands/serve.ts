import { resolve } from "node:path";
import { invalidArgument, shellWord } from "@guestio/errors";
import { control, hasExport, readServiceConfig, Server, type ServiceOptions } from "@guestio/service";
import { formatBytes } from "@guestio/source";
import type { Command } from "commander";
import { note } from "../note.ts";
import { seconds } from "../number-flags.ts";
import { onProgressSignal } from "../progress-signal.ts";
import { type DiskFlags, diskSettings, givenDiskFlag, takeDiskFlags } from "../serve/disk-flags.ts";
import { cutPower, pickUpSize, reportTotals, stopSignal, waitForDisks } from "../serve/signals.ts";
import { Supervisor } from "../serve/supervisor.ts";
import { SOURCE } from "../source-flags.ts";

interface ServeFlags extends DiskFlags, Pick<ServiceOptions, "control" | "metrics" | "stallSeconds"> {
  readonly name?: string;
  readonly config?: string;
  readonly stats?: boolean;
  readonly run?: string;
}

const DEFAULT_NAME = "default";

const SIGNALS = `
Signals:
  SIGINT, SIGTERM  finish the requests in flight, flush and exit
  SIGHUP           pick up a raw file that has grown
  SIGUSR1          print what has been served so far
  SIGUSR2          cut the power of a volatile layer`;

export function define(command: Command): void {
  takeDiskFlags(command.argument("[source]", SOURCE))
    .description("Serve disks to virtual machines, to NBD clients or as files, until it is interrupted.")
    .option("--control <socket>", "take snapshots, backups and other orders from `guestio ctl` on this Unix socket")
    .option("--config <file>", "serve the disks that this YAML or JSON file lists")
    .option("--name <name>", `the disk's name, for ctl and the metrics (default: ${DEFAULT_NAME})`)
    .option("--stats", "print IOPS, bandwidth and latency each second")
    .option("--metrics <address>", "serve Prometheus metrics on [HOST:]PORT (default host: 127.0.0.1)")
    .option("--stall-seconds <seconds>", "log a request that takes this long (default: 10)", seconds("--stall-seconds"))
    .option("--run <command>", "run a shell command with the address in $uri, and then stop with its status")
    .addHelpText("after", SIGNALS)
    .action(serve);
}

/** Flags take precedence over the configuration file, and a source is one more disk. */
async function optionsOf(source: string | undefined, flags: ServeFlags, command: Command, supervisor: Supervisor) {
  const listed = flags.config === undefined ? {} : await readServiceConfig(flags.config);
  const { control = listed.control, metrics = listed.metrics, stallSeconds = listed.stallSeconds } = flags;
  const { name = DEFAULT_NAME } = flags;
  const disks = { ...listed.disks };
  if (source !== undefined) {
    if (Object.hasOwn(disks, name)) throw invalidArgument(`${flags.config} has a disk "${name}" too; give --name`);
    const given = diskSettings(source, flags);
    disks[name] = hasExport(given) ? given : { ...given, nbd: supervisor.defaultNbd(control, metrics) };
  } else if (control === undefined && Object.keys(disks).length === 0) {
    throw invalidArgument(
      "say what to serve: a source, --config FILE with disks, or --control SOCKET to add them later",
    );
  } else {
    const stray = flags.name === undefined ? givenDiskFlag(command) : "--name";
    if (stray) throw invalidArgument(`${stray} needs a source`);
  }
  if (stallSeconds !== undefined && (control ?? metrics ?? flags.stats) === undefined) {
    throw invalidArgument("requests are timed only with --control, --metrics or --stats, so --stall-seconds needs one");
  }
  return { disks, control, metrics, stallSeconds, log: note };
}

async function serve(source: string | undefined, flags: ServeFlags, command: Command): Promise<void> {
  const supervisor = new Supervisor(flags.run);
  const options = await optionsOf(source, flags, command, supervisor);
  const isControlled = options.control !== undefined;
  const isAnonymous = !isControlled && (flags.name ?? flags.config) === undefined;
  const printStats = flags.stats ? console.log : undefined;
  const server = await Server.start(options, { isControlled, isAnonymous, printStats });
  if (isControlled) await control(server, options.control);
  const stopped = stopSignal();
  process.on("SIGHUP", () => server.disks.map(pickUpSize));
  onProgressSignal(() => server.disks.map(reportTotals));
  process.on("SIGUSR2", () => server.disks.map(cutPower));

  const exports = server.disks.flatMap((served) => served.exports);
  // Without control, a server whose files have all been unmounted has nothing left to do.
  const allEnded = isControlled ? stopped : Promise.all(exports.map((one) => one.closed ?? stopped));
  await supervisor
    .run(() => banner(server, options.control), exports[0]?.address ?? "", Promise.race([stopped, allEnded]))
    .finally(() => waitForDisks(server.close()));
}

async function banner({ disks, metricsUrl }: Server, control: string | undefined): Promise<string> {
  const lines: string[] = [];
  for (const { name, disk, exports } of disks) {
    const traits = [formatBytes(disk.size), disk.readOnly ? "read-only" : "writable", disk.engine ?? []].flat();
    lines.push(`serving ${disk.name} (${traits.join(", ")})${name === DEFAULT_NAME ? "" : ` as ${name}`}`);
    for (const one of exports) {
      const { words, remark } = await one.qemuFlags();
      lines.push(`QEMU flags: ${words.map(shellWord).join(" ")}`, ...(remark ? [`  ${remark}`] : []));
    }
  }
  if (metricsUrl) lines.push(`metrics at ${metricsUrl}`);
  const addresses = disks.flatMap(({ exports }) => exports.map(({ address }) => address));
  if (control !== undefined && addresses.length > 0) lines.push(`control at ${resolve(control)}`);
  else if (control !== undefined) addresses.push(resolve(control));
  return [...lines, ...addresses.map((address) => `listening on ${address}`)].join("\n");
}
