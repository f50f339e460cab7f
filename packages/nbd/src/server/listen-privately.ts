import { chmodSync } from "node:fs";
import type { Server } from "node:net";
import { isMainThread } from "node:worker_threads";

/**
 * Listens on a new Unix socket of mode 0600. Node binds within `listen`, so the mask leaves no moment in which others
 * could connect. A worker cannot set the mask, so it sets the mode afterwards.
 */
export function listenPrivately(server: Server, path: string): void {
  const mask = isMainThread ? process.umask(0o177) : undefined;
  try {
    server.listen({ path, exclusive: true });
  } finally {
    if (mask !== undefined) process.umask(mask);
  }
  if (mask === undefined && server.listening) chmodSync(path, 0o600);
}
