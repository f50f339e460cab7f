import type { Socket } from "node:net";
import { addonProblem } from "@guestio/native";
import { NativeTransport } from "./native.ts";
import { type Secure, StreamTransport } from "./stream.ts";
import type { StartTls, Transport } from "./transport.ts";

export interface Channel {
  readonly transport: Transport;
  /** If it is there, TLS is required. */
  readonly startTls?: StartTls | undefined;
}

/**
 * Takes over a connected socket that has been paused from the start, so that Node has read nothing from it.
 * Node thus still resolves names, listens, connects and sets the socket's options.
 */
export function channelOver(socket: Socket, secure: Secure | undefined): Channel {
  if (!secure) return { transport: plainTransport(socket) };
  const transport = new StreamTransport(socket);
  return { transport, startTls: (buffered) => transport.startTls(secure, buffered) };
}

function plainTransport(socket: Socket): Transport {
  const native = addonProblem() === undefined ? tryNative(socket) : undefined;
  if (!native) return new StreamTransport(socket);
  // This closes Node's descriptor alone. The connection lives on in the duplicate.
  socket.destroy();
  return native;
}

function tryNative(socket: Socket): Transport | undefined {
  // Node has no documented way to a socket's descriptor.
  const fd = (socket as { _handle?: { fd?: number } })._handle?.fd;
  if (fd === undefined || fd < 0) return undefined;
  try {
    return new NativeTransport(fd, socket.localPort === undefined);
  } catch {
    // The process has no descriptor to spare, and streams need none.
    return undefined;
  }
}
