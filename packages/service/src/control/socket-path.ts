import { invalidArgument } from "@guestio/errors";

const MAX_SOCKET_PATH = 107;

/** A socket's path as Node needs it. It would take "123" for a port, and cut a long path short in silence. */
export function socketPathOf(socket: string): string {
  if (typeof socket !== "string" || socket === "" || socket.includes("\0")) {
    throw invalidArgument(`a control socket is a path, not ${JSON.stringify(socket)}`);
  }
  const path = socket.includes("/") ? socket : `./${socket}`;
  if (Buffer.byteLength(path) <= MAX_SOCKET_PATH) return path;
  throw invalidArgument(`${socket}: a socket's path may have ${MAX_SOCKET_PATH} bytes`);
}
