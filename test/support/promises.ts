import { promiseHooks } from "node:v8";
import { type Disk, forward, RequestRecord } from "../../packages/disk/src/index.ts";
import { RequestBuffers } from "../../packages/guestmem/src/index.ts";

/** Forwards a read or a write, and tells how it stood when `forward` returned and how many promises it had made. */
export function forwardAtOnce(disk: Disk, kind: "read" | "write", offset: number, bytes: Uint8Array) {
  const request = new RequestRecord()[kind](offset, RequestBuffers.of(bytes, { writable: true }));
  let [outcome, promises] = ["in flight", 0];
  const stopCounting = promiseHooks.onInit(() => promises++);
  forward(disk, request, { resolve: () => (outcome = "done"), reject: (error) => (outcome = String(error)) });
  stopCounting();
  return { outcome, promises };
}
