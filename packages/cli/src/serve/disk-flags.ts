// The flags that say how a disk is opened and exported. Each is named after its key in `DiskSettings`.
import { ENGINE_NAMES } from "@guestio/disk";
import { DISK_FIELDS, type DiskSettings } from "@guestio/service";
import { type Command, InvalidArgumentError } from "commander";
import { choice, formatOption, layerOption, type SourceFlags, trustOption } from "../source-flags.ts";

export type DiskFlags = SourceFlags & Omit<DiskSettings, "source" | "layers">;

export function takeDiskFlags(command: Command): Command {
  return command
    .addOption(formatOption("the source's"))
    .addOption(layerOption())
    .addOption(trustOption())
    .option("--vhost-user <socket>", "serve virtio-blk over vhost-user on this Unix socket")
    .option("--vhost-user-scsi <socket>", "serve virtio-scsi over vhost-user on this Unix socket")
    .option("--cdrom <source>", "SCSI: add a CD-ROM drive with this ISO image; may be repeated", collect)
    .option("--queues <count>", "vhost-user: the most queues that a guest may use (default: 64)", parseCount)
    .option("--serial <text>", "vhost-user: the serial number that the guest sees")
    .option("--incoming", "vhost-user: take the disk over from another server when its guest migrates here")
    .option("--nbd <address>", "serve NBD on a Unix socket, or on [HOST:]PORT (default host: 127.0.0.1)")
    .option("--export-name <name>", "NBD: the name of the export (default: none)")
    .option("--tls-certificates <folder>", "NBD: require TLS, with the certificates in this folder")
    .option("--tls-verify-peer", "NBD: each client needs a certificate too (default)")
    .option("--no-tls-verify-peer", "NBD: encrypt, but let any client in")
    .option("--tls-psk-file <file>", "NBD: require TLS, with the pre-shared keys in this file")
    .option("--fuse <file>", "show the disk as this regular file")
    .option("--socket-mode <mode>", "the mode of its Unix sockets (default: 600, or 660 with a group)")
    .option("--socket-group <group>", "the group of its Unix sockets")
    .option("--move-record <file>", "where a move is written down (default: the source's path with .moved added)")
    .option("--read-only", "refuse writes")
    .option("--no-direct", "use the host's page cache")
    .addOption(choice("--engine <engine>", "how files are read and written (default: adaptive)", ENGINE_NAMES));
}

const collect = (value: string, earlier: string[] = []) => [...earlier, value];

function parseCount(text: string): number {
  if (!/^\d+$/.test(text)) throw new InvalidArgumentError("It must be a whole number.");
  return Number(text);
}

export function diskSettings(source: string, flags: DiskFlags): DiskSettings {
  const own = Object.entries(flags).filter(([key]) => Object.hasOwn(DISK_FIELDS, key));
  return { ...Object.fromEntries(own), source, layers: flags.layer };
}

/** One of these flags that was typed, if any was. */
export function givenDiskFlag(command: Command): string | undefined {
  const isGiven = (key: string) =>
    (key === "layer" || Object.hasOwn(DISK_FIELDS, key)) && command.getOptionValueSource(key) === "cli";
  return command.options.find((option) => isGiven(option.attributeName()))?.long;
}
