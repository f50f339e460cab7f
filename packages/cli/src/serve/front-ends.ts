import { resolve } from "node:path";
import type { Disk } from "@guestio/disk";
import type { VhostUserServerOptions } from "@guestio/virtio";
import type { TcpEndpoint } from "./endpoint.ts";
import { fileFlags, nbdFlags, type QemuFlags, vhostUserFlags } from "./qemu-flags.ts";
import { removeStaleSocket } from "./stale-socket.ts";

/** A running server, of any protocol. */
export interface FrontEnd {
  /** The source by which `guestio` and other clients reach it. */
  readonly address: string;
  readonly qemuFlags: QemuFlags;
  /** Lets clients know that the disk has grown, as far as the protocol can, and says how. */
  announceSize(): string;
  /** Settles when the server has ended, if it can do so by itself. */
  readonly closed?: Promise<void>;
  close(): Promise<void>;
}

type Log = (line: string) => void;

export async function startNbd(
  disk: Disk,
  endpoint: TcpEndpoint | { readonly socket: string },
  { exportName = "", log }: { readonly exportName?: string | undefined; readonly log: Log },
): Promise<FrontEnd> {
  const { serveNbd } = await import("@guestio/nbd");
  if ("socket" in endpoint) await removeStaleSocket(endpoint.socket);
  const { uri, close } = await serveNbd({ [exportName]: disk }, { ...endpoint, log });
  return {
    address: uri,
    qemuFlags: nbdFlags(uri, disk.readOnly),
    announceSize: () => "clients see it when they connect again",
    close,
  };
}

export async function startFuse(disk: Disk, file: string, log: Log): Promise<FrontEnd> {
  const { serveFuse } = await import("@guestio/fuse");
  const { path, closed, close } = await serveFuse(disk, { path: file, log });
  return {
    address: path,
    qemuFlags: fileFlags(path, disk.readOnly),
    announceSize: () => "the file has it too, and a loop device needs `losetup --set-capacity`",
    closed,
    close,
  };
}

export async function startVhostUser(disk: Disk, socket: string, options: VhostUserServerOptions): Promise<FrontEnd> {
  const path = resolve(socket);
  const [qemuFlags, { serveVhostUser }] = await Promise.all([
    vhostUserFlags(path, options.queues),
    import("@guestio/virtio"),
  ]);
  await removeStaleSocket(socket);
  const server = await serveVhostUser(disk, socket, options);
  return {
    address: `vhost-user:${path}`,
    qemuFlags,
    announceSize: () =>
      server.notifyResize()
        ? "the guest is told"
        : "no guest was told, as none is running or its VMM takes no such notice",
    close: () => server.close(),
  };
}
