import { type Disk, ENGINE_NAMES } from "@guestio/disk";
import { codeOf, invalidArgument, messageOf, shellWord } from "@guestio/errors";
import {
  formatBytes,
  layersWith,
  type MigratableDisk,
  type OpenDiskOptions,
  openDisk,
  openForMigration,
} from "@guestio/source";
import { type Command, InvalidArgumentError, Option } from "commander";
import { note } from "../note.ts";
import { onProgressSignal } from "../progress-signal.ts";
import { parseNbdEndpoint, parseTcpEndpoint } from "../serve/endpoint.ts";
import { type FrontEnd, startFuse, startNbd, startVhostUser } from "../serve/front-ends.ts";
import { cutPower, pickUpSize, reportTotals, shutDown, stopSignal } from "../serve/signals.ts";
import { type Watched, watch } from "../serve/watch.ts";
import { choice, type SourceFlags, sourceOptions, takeSource } from "../source-flags.ts";

interface ServeFlags extends SourceFlags, Pick<OpenDiskOptions, "readOnly" | "engine"> {
  readonly vhostUser?: string;
  readonly queues?: number;
  readonly serial?: string;
  readonly incoming?: boolean;
  readonly nbd?: string;
  readonly exportName?: string;
  readonly fuse?: string;
  readonly direct: boolean;
  readonly stats?: boolean;
  readonly metrics?: string;
}

const SOCKET_FLAGS = ["vhostUser", "queues", "serial", "incoming", "nbd", "exportName"];

const SIGNALS = `
Signals:
  SIGINT, SIGTERM  finish the requests in flight, flush and exit
  SIGHUP           pick up a raw file that has grown
  SIGUSR1          print what has been served so far
  SIGUSR2          cut the power of a volatile layer`;

export function define(command: Command): void {
  takeSource(command)
    .description("Serve a disk to a virtual machine, to NBD clients or as a file, until it is interrupted.")
    .option("--vhost-user <socket>", "serve virtio-blk over vhost-user on this Unix socket")
    .option("--queues <count>", "vhost-user: the most queues that a guest may use (default: 64)", parseCount)
    .option("--serial <text>", "vhost-user: the serial number that the guest sees")
    .option("--incoming", "vhost-user: take the disk over from another server when its guest migrates here")
    .addOption(forNbd("--nbd <address>", "serve NBD on a Unix socket, or on [HOST:]PORT (default host: 127.0.0.1)"))
    .addOption(forNbd("--export-name <name>", "NBD: the name of the export (default: none)"))
    .addOption(new Option("--fuse <file>", "show the disk as this regular file").conflicts(SOCKET_FLAGS))
    .option("--read-only", "refuse writes")
    .option("--no-direct", "use the host's page cache")
    .addOption(choice("--engine <engine>", "how files are read and written (default: adaptive)", ENGINE_NAMES))
    .option("--stats", "print IOPS, bandwidth and latency each second")
    .option("--metrics <address>", "serve Prometheus metrics on [HOST:]PORT (default host: 127.0.0.1)")
    .addHelpText("after", SIGNALS)
    .action(serve);
}

const forNbd = (flags: string, help: string) =>
  new Option(flags, help).conflicts(["vhostUser", "queues", "serial", "incoming"]);

function parseCount(text: string): number {
  if (!/^\d+$/.test(text)) throw new InvalidArgumentError("It must be a whole number.");
  return Number(text);
}

async function serve(source: string, flags: ServeFlags): Promise<void> {
  const start = chooseFrontEnd(flags);
  const metrics = flags.metrics === undefined ? undefined : parseTcpEndpoint("--metrics", flags.metrics);
  const { disk, handOver } = await open(source, flags);
  let watched: Watched | undefined;
  try {
    warnOfBitmaps(disk);
    watched = await watch(disk, { stats: flags.stats, metrics });
    const stopped = stopSignal();
    const served = watched.disk;
    const frontEnd = await start(served, handOver);
    process.on("SIGHUP", () => pickUpSize(served, frontEnd));
    onProgressSignal(() => reportTotals(disk));
    process.on("SIGUSR2", () => cutPower(disk));
    console.log(banner(disk, frontEnd, watched.metricsUrl));
    await Promise.race([stopped, frontEnd.closed ?? stopped]);
    await shutDown(disk, frontEnd);
  } finally {
    watched?.close();
    await disk.close();
  }
}

/** Checks the flags now, so that a wrong call opens nothing. */
function chooseFrontEnd(flags: ServeFlags): (disk: Disk, handOver: MigratableDisk["handOver"]) => Promise<FrontEnd> {
  const { vhostUser, queues, serial, nbd, exportName, fuse } = flags;
  if (fuse) return (disk) => startFuse(disk, fuse, note);
  if (vhostUser) return (disk, handOver) => startVhostUser(disk, vhostUser, { queues, serial, handOver, log: note });
  if (!nbd)
    throw invalidArgument("say where to serve: --vhost-user SOCKET, --nbd SOCKET, --nbd [HOST:]PORT or --fuse FILE");
  const endpoint = parseNbdEndpoint(nbd);
  return (disk) => startNbd(disk, endpoint, { exportName, log: note });
}

async function open(source: string, flags: ServeFlags): Promise<MigratableDisk> {
  const { direct, readOnly, engine = "adaptive" } = flags;
  const options = { direct, readOnly, engine, ...sourceOptions(flags) };
  try {
    if (flags.vhostUser) return await openForMigration(source, { ...options, incoming: flags.incoming });
    return { disk: await openDisk(source, options), handOver: undefined };
  } catch (thrown) {
    const lacksDirect = direct && codeOf(thrown) === "DISK_UNSUPPORTED" && codeOf((thrown as Error).cause) === "EINVAL";
    if (!lacksDirect) throw thrown;
    note(`${messageOf(thrown)}; using the page cache`);
    return open(source, { ...flags, direct: false });
  }
}

function warnOfBitmaps(disk: Disk): void {
  for (const { name, dirtyBitmaps } of layersWith<Disk & { dirtyBitmaps: number }>(disk, "dirtyBitmaps")) {
    const bitmaps = dirtyBitmaps === 1 ? "its dirty bitmap" : `its ${dirtyBitmaps} dirty bitmaps`;
    note(
      `${name}: the first write destroys ${bitmaps}, so the next backup must be a full one; --read-only or --layer overlay keeps them`,
    );
  }
}

function banner(disk: Disk, { address, qemuFlags }: FrontEnd, metricsUrl: string | undefined): string {
  const traits = [formatBytes(disk.size), disk.readOnly ? "read-only" : "writable", disk.engine ?? []].flat();
  const quoted = qemuFlags.words.map(shellWord);
  return [
    `serving ${disk.name} (${traits.join(", ")})`,
    `QEMU flags: ${quoted.join(" ")}`,
    ...(qemuFlags.remark ? [`  ${qemuFlags.remark}`] : []),
    ...(metricsUrl ? [`metrics at ${metricsUrl}`] : []),
    `listening on ${address}`,
  ].join("\n");
}
