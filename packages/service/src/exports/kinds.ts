// The ways in which a disk is offered. Each loads its protocol only when it is used.

import { resolve } from "node:path";
import type { Disk } from "@guestio/disk";
import { invalidArgument } from "@guestio/errors";
import { kebabCase } from "@guestio/source";
import type { HandOver } from "@guestio/virtio";
import type { DiskSettings } from "../settings.ts";
import { takeSocket } from "./activation.ts";
import { parseNbdEndpoint } from "./endpoint.ts";
import { fileFlags, nbdFlags, type QemuFlags, vhostUserFlags, vhostUserScsiFlags } from "./qemu-flags.ts";
import { checkSocketMode, grantAccess } from "./socket-access.ts";
import { removeStaleSocket } from "./stale-socket.ts";

/** A running server, of any protocol. */
export interface Export {
  /** The source by which `guestio` and other clients reach it. */
  readonly address: string;
  qemuFlags(): QemuFlags | Promise<QemuFlags>;
  /** How many are connected, if the protocol tells. */
  clients?(): number;
  /** Lets clients know that the disk has grown, as far as the protocol can, and says how. */
  announceSize(): string;
  /** Settles when the server has ended, if it can do so by itself. */
  readonly closed?: Promise<void>;
  close(): Promise<void>;
}

export interface ExportContext {
  readonly disk: Disk;
  readonly settings: DiskSettings;
  readonly handOver: HandOver | undefined;
  readonly log: (line: string) => void;
  /** A descriptor that listens at the address already. */
  readonly listener?: number | undefined;
}

interface ExportKind {
  /** The settings that mean something only with this kind, or with another that lists them too. */
  readonly settings: readonly (keyof DiskSettings)[];
  /** Its guest can migrate, so the disk is opened with a `handOver`. */
  readonly migrates?: true;
  /** The Unix socket or the TCP port that an address names. */
  listensAt?(address: string): string | number;
  /** Refuses a wrong call before anything is opened. */
  check?(address: string, settings: DiskSettings): unknown;
  start(address: string, context: ExportContext): Promise<Export>;
}

/** Each key is the setting that holds the address. */
const EXPORT_KINDS = {
  vhostUser: {
    settings: ["queues", "serial", "incoming"],
    migrates: true,
    listensAt: (path) => path,
    start: startVhostUser,
  },
  nbd: {
    settings: ["exportName", "tlsCertificates", "tlsVerifyPeer", "tlsPskFile"],
    listensAt: nbdSocketOrPort,
    start: startNbd,
  },
  vhostUserScsi: {
    settings: ["queues", "serial", "incoming", "cdrom"],
    migrates: true,
    listensAt: (path) => path,
    start: startVhostUserScsi,
  },
  fuse: { settings: [], start: startFuse },
} satisfies { [Key in keyof DiskSettings]?: ExportKind };

const KINDS = Object.entries(EXPORT_KINDS) as [keyof typeof EXPORT_KINDS, ExportKind][];

export interface PlannedExport {
  /** Such as `vhost-user`. */
  readonly kind: string;
  readonly migrates: boolean;
  start(context: ExportContext): Promise<Export>;
}

export const hasExport = (settings: DiskSettings): boolean => KINDS.some(([key]) => settings[key] !== undefined);

/** The exports that `settings` ask for, checked but not started. */
export function planExports(settings: DiskSettings): PlannedExport[] {
  const asked = KINDS.filter(([key]) => settings[key] !== undefined);
  if (asked.length === 0) {
    throw invalidArgument("say where to serve: --vhost-user SOCKET, --nbd SOCKET, --nbd [HOST:]PORT or --fuse FILE");
  }
  for (const setting of KINDS.flatMap(([, kind]) => kind.settings)) {
    if (settings[setting] === undefined || asked.some(([, kind]) => kind.settings.includes(setting))) continue;
    const takers = KINDS.filter(([, kind]) => kind.settings.includes(setting)).map(([key]) => `--${kebabCase(key)}`);
    throw invalidArgument(`--${kebabCase(setting)} is for ${takers.join(" or ")}`);
  }
  checkSocketMode(settings.socketMode);
  const places = asked.map(([key, kind]) => kind.listensAt?.(settings[key] as string));
  if ((settings.socketMode ?? settings.socketGroup) !== undefined && places.every((at) => typeof at !== "string")) {
    throw invalidArgument("--socket-mode and --socket-group are for a Unix socket");
  }
  return asked.map(([key, kind]) => {
    const address = settings[key] as string;
    kind.check?.(address, settings);
    return {
      kind: kebabCase(key),
      migrates: kind.migrates ?? false,
      start: (context) => startExport(kind, address, context),
    };
  });
}

async function startExport(kind: ExportKind, address: string, context: ExportContext): Promise<Export> {
  const place = kind.listensAt?.(address);
  const listener = place === undefined ? undefined : takeSocket(place);
  if (typeof place !== "string" || listener !== undefined) return kind.start(address, { ...context, listener });
  await removeStaleSocket(place);
  const started = await kind.start(address, context);
  try {
    await grantAccess(place, context.settings);
    return started;
  } catch (error) {
    await started.close();
    throw error;
  }
}

function nbdSocketOrPort(address: string): string | number {
  const endpoint = parseNbdEndpoint(address);
  return "socket" in endpoint ? endpoint.socket : endpoint.port;
}

async function startVhostUser(
  socket: string,
  { disk, settings, handOver, log, listener }: ExportContext,
): Promise<Export> {
  const { queues, serial } = settings;
  const path = resolve(socket);
  const { serveVhostUser } = await import("@guestio/virtio");
  const server = await serveVhostUser(disk, socket, { queues, serial, handOver, log, listener });
  return {
    address: `vhost-user:${path}`,
    qemuFlags: () => vhostUserFlags(path, queues),
    clients: () => server.clients,
    announceSize: () =>
      server.notifyResize()
        ? "the guest is told"
        : "no guest was told, as none is running or its VMM takes no such notice",
    close: () => server.close(),
  };
}

async function startVhostUserScsi(
  socket: string,
  { disk, settings, handOver, log, listener }: ExportContext,
): Promise<Export> {
  const path = resolve(socket);
  const { serveScsi } = await import("./scsi.ts");
  const { server, close } = await serveScsi(disk, socket, settings, { handOver, log, listener });
  return {
    address: `vhost-user-scsi:${path}`,
    qemuFlags: () => vhostUserScsiFlags(path, settings.queues),
    clients: () => server.clients,
    announceSize: () => (server.notifyResize() ? "the guest is told" : "no guest was told, as none takes SCSI events"),
    close,
  };
}

async function startNbd(address: string, { disk, settings, log, listener }: ExportContext): Promise<Export> {
  const endpoint = parseNbdEndpoint(address);
  const { serveNbd } = await import("@guestio/nbd");
  const { tlsCertificates: certificates, tlsVerifyPeer: verifyPeer, tlsPskFile: pskFile } = settings;
  const tls = (certificates ?? pskFile ?? verifyPeer) === undefined ? undefined : { certificates, verifyPeer, pskFile };
  const server = await serveNbd({ [settings.exportName ?? ""]: disk }, { ...endpoint, tls, log, listener });
  return {
    address: server.uri,
    qemuFlags: () => nbdFlags(server.uri, disk.readOnly, tls),
    clients: () => server.clients,
    announceSize: () => "clients see it when they connect again",
    close: server.close,
  };
}

async function startFuse(file: string, { disk, log }: ExportContext): Promise<Export> {
  const { serveFuse } = await import("@guestio/fuse");
  const { path, closed, close } = await serveFuse(disk, { path: file, log });
  return {
    address: path,
    qemuFlags: () => fileFlags(path, disk.readOnly),
    announceSize: () => "the file has it too, and a loop device needs `losetup --set-capacity`",
    closed,
    close,
  };
}
