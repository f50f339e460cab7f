import type { Socket } from "node:net";
import { addonProblem } from "@guestio/native";
import { NativeTransport } from "./native.ts";
import { StreamTransport } from "./stream.ts";
import type { Transport } from "./transport.ts";

/**
 * Takes over a connected socket that has been paused from the start, so that Node has read nothing from it.
 * Node thus still resolves names, listens, connects and sets the socket's options.
 */
export function transportOver(socket: Socket): Transport {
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
