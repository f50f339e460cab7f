import { resolve } from "node:path";
import type { Disk } from "@guestio/disk";
import type { TcpEndpoint } from "./endpoint.ts";
import { removeStaleSocket } from "./stale-socket.ts";

/** A running server, of any protocol. */
export interface FrontEnd {
  /** The source by which `guestio` and other clients reach it. */
  readonly address: string;
  readonly qemuFlags: readonly string[];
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
    qemuFlags: ["-drive", `file=${uri},format=raw,if=virtio,${disk.readOnly ? "readonly=on" : "discard=unmap"}`],
    announceSize: () => "clients see it when they connect again",
    close,
  };
}

export async function startFuse(disk: Disk, file: string, log: Log): Promise<FrontEnd> {
  const { serveFuse } = await import("@guestio/fuse");
  const { path, closed, close } = await serveFuse(disk, { path: file, log });
  const access = disk.readOnly ? "readonly=on" : "discard=unmap";
  return {
    address: path,
    qemuFlags: ["-drive", `file=${path.replaceAll(",", ",,")},format=raw,if=virtio,${access}`],
    announceSize: () => "the file has it too, and a loop device needs `losetup --set-capacity`",
    closed,
    close,
  };
}

export async function startVhostUser(
  disk: Disk,
  socket: string,
  options: { readonly queues?: number | undefined; readonly serial?: string | undefined; readonly log: Log },
): Promise<FrontEnd> {
  const { serveVhostUser } = await import("@guestio/virtio");
  await removeStaleSocket(socket);
  const server = await serveVhostUser(disk, socket, options);
  const path = resolve(socket);
  const queues = options.queues === undefined ? "" : `,num-queues=${options.queues}`;
  return {
    address: `vhost-user:${path}`,
    qemuFlags: [
      ...["-m", "4G", "-object", "memory-backend-memfd,id=ram,size=4G,share=on", "-machine", "memory-backend=ram"],
      ...["-chardev", `socket,id=disk,path=${path.replaceAll(",", ",,")},reconnect=1`],
      ...["-device", `vhost-user-blk-pci,chardev=disk${queues}`],
    ],
    announceSize() {
      server.notifyResize();
      return "the guest is told";
    },
    close: () => server.close(),
  };
}
