import { pbkdf2, pbkdf2Sync } from "node:crypto";
import { once } from "node:events";
import { extname } from "node:path";
import { promisify } from "node:util";
import { Worker } from "node:worker_threads";
import type { Argon2Task } from "./argon2.worker.ts";
import { type Argon2, digestLengthOf, type Pbkdf2 } from "./volume.ts";

/** Each of these is one unit of work, and takes in the order of a second. */
const HASHES_PER_UNIT = 2 ** 21;
const ARGON2_BYTES_PER_UNIT = 2 ** 30;
/** Up to about half a millisecond, a trip to the thread pool is not worth it. */
const MAX_INLINE_WORK = 1000 / HASHES_PER_UNIT;

/** What it takes to derive `length` bytes. It is counted and not timed, so that a busy machine refuses nothing more. */
export function workOf(derivation: Pbkdf2 | Argon2, length: number): number {
  if (derivation.type !== "pbkdf2") return (derivation.passes * derivation.memory) / ARGON2_BYTES_PER_UNIT;
  const blocks = Math.ceil(length / digestLengthOf(derivation.hash));
  return (derivation.iterations * blocks) / HASHES_PER_UNIT;
}

/** Whatever takes long runs on another thread. */
export async function deriveKey(derivation: Pbkdf2 | Argon2, secret: Uint8Array, length: number): Promise<Uint8Array> {
  if (derivation.type !== "pbkdf2") return argon2({ ...derivation, secret: new Uint8Array(secret), length });
  const derive = workOf(derivation, length) <= MAX_INLINE_WORK ? pbkdf2Sync : promisify(pbkdf2);
  return derive(secret, derivation.salt, derivation.iterations, length, derivation.hash);
}

/** WebAssembly never gives memory back, so each derivation has a thread that ends with it. */
async function argon2(task: Argon2Task): Promise<Uint8Array> {
  const url = new URL(`./argon2.worker${extname(import.meta.url)}`, import.meta.url);
  const worker = new Worker(url, { workerData: task, transferList: [task.secret.buffer as ArrayBuffer] });
  try {
    const [key] = await once(worker, "message");
    return key;
  } finally {
    await worker.terminate();
  }
}
