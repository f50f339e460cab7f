import type { Disk } from "@guestio/disk";
import { shellWord } from "@guestio/errors";
import { hasExport, parseTcpEndpoint, ServedDisk, type Watched, watch } from "@guestio/service";
import { formatBytes } from "@guestio/source";
import type { Command } from "commander";
import { note } from "../note.ts";
import { onProgressSignal } from "../progress-signal.ts";
import { type DiskFlags, diskSettings, takeDiskFlags } from "../serve/disk-flags.ts";
import { cutPower, pickUpSize, reportTotals, stopSignal, waitForDisks } from "../serve/signals.ts";
import { Supervisor } from "../serve/supervisor.ts";
import { SOURCE } from "../source-flags.ts";

interface ServeFlags extends DiskFlags {
  readonly stats?: boolean;
  readonly metrics?: string;
  readonly run?: string;
}

const SIGNALS = `
Signals:
  SIGINT, SIGTERM  finish the requests in flight, flush and exit
  SIGHUP           pick up a raw file that has grown
  SIGUSR1          print what has been served so far
  SIGUSR2          cut the power of a volatile layer`;

export function define(command: Command): void {
  takeDiskFlags(command.argument("<source>", SOURCE))
    .description("Serve a disk to a virtual machine, to NBD clients or as a file, until it is interrupted.")
    .option("--stats", "print IOPS, bandwidth and latency each second")
    .option("--metrics <address>", "serve Prometheus metrics on [HOST:]PORT (default host: 127.0.0.1)")
    .option("--run <command>", "run a shell command with the address in $uri, and then stop with its status")
    .addHelpText("after", SIGNALS)
    .action(serve);
}

async function serve(source: string, flags: ServeFlags): Promise<void> {
  const metrics = flags.metrics === undefined ? undefined : parseTcpEndpoint("--metrics", flags.metrics);
  const supervisor = new Supervisor(flags.run);
  const given = diskSettings(source, flags);
  const settings = hasExport(given) ? given : { ...given, nbd: supervisor.defaultNbd() };
  let watched: Watched | undefined;
  let stopped!: Promise<void>;
  async function startWatching(disk: Disk): Promise<Disk> {
    watched = await watch(disk, { stats: flags.stats, metrics });
    stopped = stopSignal();
    return watched.disk;
  }
  try {
    const served = await ServedDisk.start(settings, { log: note, watch: startWatching });
    process.on("SIGHUP", () => pickUpSize(served));
    onProgressSignal(() => reportTotals(served.disk));
    process.on("SIGUSR2", () => cutPower(served));
    const ended = Promise.race([stopped, ...served.exports.flatMap((one) => one.closed ?? [])]);
    await supervisor
      .run(() => banner(served, watched?.metricsUrl), served.exports[0]?.address ?? "", ended)
      .finally(() => waitForDisks(served.close()));
  } finally {
    watched?.close();
  }
}

async function banner({ disk, exports }: ServedDisk, metricsUrl: string | undefined): Promise<string> {
  const traits = [formatBytes(disk.size), disk.readOnly ? "read-only" : "writable", disk.engine ?? []].flat();
  const lines = [`serving ${disk.name} (${traits.join(", ")})`];
  for (const one of exports) {
    const { words, remark } = await one.qemuFlags();
    lines.push(`QEMU flags: ${words.map(shellWord).join(" ")}`, ...(remark ? [`  ${remark}`] : []));
  }
  if (metricsUrl) lines.push(`metrics at ${metricsUrl}`);
  return [...lines, ...exports.map(({ address }) => `listening on ${address}`)].join("\n");
}
