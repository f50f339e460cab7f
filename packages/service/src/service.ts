import { messageOf } from "@guestio/errors";
import { type Operations, operationsBy } from "./operations.ts";
import { Server, type ServiceOptions } from "./server.ts";

export interface Service extends Operations, AsyncDisposable {
  readonly metricsUrl: string | undefined;
  /** Cancels the copies that run, and ends the exports. Then it flushes and closes every disk. */
  close(): Promise<void>;
}

/** Puts a server under control, and listens on `socket` if there is one. If that fails, the server is closed. */
export async function control(server: Server, socket: string | undefined): Promise<Service> {
  const { operationsOn } = await import("./control/operate.ts");
  const trusting = operationsOn(server) as Record<keyof Operations, (options: never) => Promise<unknown>>;
  const operations = operationsBy((name, options) => trusting[name](options as never));
  try {
    if (socket !== undefined) server.own(await (await import("./control/server.ts")).serveControl(socket, operations));
  } catch (error) {
    await server.close().catch((failure) => server.log(messageOf(failure)));
    throw error;
  }
  const close = () => server.close();
  return { ...operations, metricsUrl: server.metricsUrl, close, [Symbol.asyncDispose]: close };
}

/** Serves disks in this process, as `guestio serve --control` does. Resolves once clients can connect. */
export async function startService(options: ServiceOptions = {}): Promise<Service> {
  return control(await Server.start(options, { isControlled: true }), options.control);
}
