// The control socket: `POST /OPERATION` with a JSON object, answered with one. `status` can be fetched with GET too.
import { once } from "node:events";
import { statSync } from "node:fs";
import { createServer, type IncomingMessage } from "node:http";
import { codeOf, didYouMean, GuestioError, invalidArgument, messageOf } from "@guestio/errors";
import { listenPrivately } from "@guestio/nbd";
import { takeSocket } from "../exports/activation.ts";
import { removeStaleSocket } from "../exports/stale-socket.ts";
import { OPERATION_NAMES, type Operations, wordOf } from "../operations.ts";
import { socketPathOf } from "./socket-path.ts";

const MAX_BODY_BYTES = 2 ** 20;
const MAX_CLIENTS = 1024;
/** How long answers that are on their way get when the server stops. */
const LINGER_MS = 1000;
const PATHS = new Map(OPERATION_NAMES.map((name) => [`/${wordOf(name)}`, name]));
const HTTP_STATUS: Readonly<Record<string, number>> = {
  INVALID_ARGUMENT: 400,
  SERVICE_BUSY: 409,
  SERVICE_CANCELLED: 409,
  SERVICE_CHANGES_UNKNOWN: 409,
  DISK_LOCKED: 409,
};

async function bodyOf(request: IncomingMessage): Promise<unknown> {
  const chunks: Buffer[] = [];
  let length = 0;
  for await (const chunk of request.iterator({ destroyOnReturn: false }) as AsyncIterable<Buffer>) {
    length += chunk.length;
    if (length <= MAX_BODY_BYTES) chunks.push(chunk);
  }
  if (length > MAX_BODY_BYTES) throw invalidArgument(`a request may have ${MAX_BODY_BYTES} bytes`);
  try {
    return JSON.parse(Buffer.concat(chunks).toString().trim() || "{}");
  } catch (error) {
    throw invalidArgument(`the request is not JSON: ${messageOf(error)}`);
  }
}

const failure = (error: unknown) => ({ error: { code: codeOf(error) ?? "DISK_IO", message: messageOf(error) } });

async function answer(request: IncomingMessage, operations: Operations): Promise<[status: number, body: unknown]> {
  const { method, url = "" } = request;
  const name = PATHS.get(url);
  if (name === undefined) {
    const hint = didYouMean(url, PATHS.keys()) || ` (there are ${[...PATHS.keys()].join(", ")})`;
    return [404, failure(invalidArgument(`there is no path ${JSON.stringify(url.slice(0, 200))}${hint}`))];
  }
  if (method !== "POST" && !(method === "GET" && name === "status")) {
    return [405, failure(invalidArgument(`${url} takes POST, not ${method}`))];
  }
  try {
    return [200, await operations[name]((await bodyOf(request)) as never)];
  } catch (error) {
    return [HTTP_STATUS[codeOf(error) ?? ""] ?? 500, failure(error)];
  }
}

/** systemd's default mode is 0666, which would let every user read and write any file as the server's. */
function checkNotForAll(socket: string): void {
  if ((statSync(socket).mode & 0o002) === 0) return;
  throw new GuestioError("SOCKET_ACCESS", `${socket}: every user could control the server; give it SocketMode=0600`);
}

export async function serveControl(socket: string, operations: Operations): Promise<{ close(): Promise<void> }> {
  const server = createServer(async (request, response) => {
    const [status, body] = await answer(request, operations);
    response.writeHead(status, { "content-type": "application/json", ...(status === 405 && { allow: "POST" }) });
    response.end(`${JSON.stringify(body)}\n`);
  });
  server.maxConnections = MAX_CLIENTS;
  const fd = takeSocket(socket);
  if (fd === undefined) {
    const path = socketPathOf(socket);
    await removeStaleSocket(socket);
    listenPrivately(server, path);
  } else {
    checkNotForAll(socket);
    server.listen({ fd });
  }
  await once(server, "listening").catch((cause) => {
    throw new GuestioError("SOCKET_IN_USE", `cannot listen for control: ${messageOf(cause)}`, { cause });
  });
  // A client that cannot be accepted is no reason to take the disks away.
  server.on("error", () => {});
  return {
    async close() {
      const timer = setTimeout(() => server.closeAllConnections(), LINGER_MS);
      await new Promise((resolve) => server.close(resolve));
      clearTimeout(timer);
    },
  };
}
