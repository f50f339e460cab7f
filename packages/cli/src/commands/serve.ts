import type { Disk } from "@guestio/disk";
import { shellWord } from "@guestio/errors";
import { parseTcpEndpoint, ServedDisk, type Watched, watch } from "@guestio/service";
import { formatBytes } from "@guestio/source";
import type { Command } from "commander";
import { note } from "../note.ts";
import { onProgressSignal } from "../progress-signal.ts";
import { type DiskFlags, diskSettings, takeDiskFlags } from "../serve/disk-flags.ts";
import { cutPower, pickUpSize, reportTotals, stopSignal, waitForDisks } from "../serve/signals.ts";
import { SOURCE } from "../source-flags.ts";

interface ServeFlags extends DiskFlags {
  readonly stats?: boolean;
  readonly metrics?: string;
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
    .addHelpText("after", SIGNALS)
    .action(serve);
}

async function serve(source: string, flags: ServeFlags): Promise<void> {
  const metrics = flags.metrics === undefined ? undefined : parseTcpEndpoint("--metrics", flags.metrics);
  let watched: Watched | undefined;
  let stopped!: Promise<void>;
  async function startWatching(disk: Disk): Promise<Disk> {
    watched = await watch(disk, { stats: flags.stats, metrics });
    stopped = stopSignal();
    return watched.disk;
  }
  try {
    const served = await ServedDisk.start(diskSettings(source, flags), { log: note, watch: startWatching });
    process.on("SIGHUP", () => pickUpSize(served));
    onProgressSignal(() => reportTotals(served.disk));
    process.on("SIGUSR2", () => cutPower(served));
    console.log(await banner(served, watched?.metricsUrl));
    await Promise.race([stopped, ...served.exports.flatMap((one) => one.closed ?? [])]).finally(() =>
      waitForDisks(served.close()),
    );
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
