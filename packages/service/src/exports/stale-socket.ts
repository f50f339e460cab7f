import { once } from "node:events";
import { lstat, rm } from "node:fs/promises";
import { connect } from "node:net";
import { codeOf, GuestioError, messageOf } from "@guestio/errors";

/** Frees `path` for a new socket: removes one that a dead server left, and refuses anything else that is there. */
export async function removeStaleSocket(path: string): Promise<void> {
  const found = await lstat(path).catch(() => undefined);
  if (!found) return;
  const inUse = (problem: string) => new GuestioError("SOCKET_IN_USE", `${path}: ${problem}`);
  if (!found.isSocket()) throw inUse("it exists and is not a socket");
  const probe = connect({ path: path.includes("/") ? path : `./${path}` });
  const refusal = await once(probe, "connect").then(
    () => undefined,
    (error: unknown) => error,
  );
  probe.destroy();
  // EAGAIN is the answer of a server whose backlog is full.
  if (refusal === undefined || codeOf(refusal) === "EAGAIN") throw inUse("another server is listening on this socket");
  if (codeOf(refusal) !== "ECONNREFUSED") throw inUse(`cannot tell whether it is in use: ${messageOf(refusal)}`);
  await rm(path, { force: true });
}
