import { parentPort, workerData } from "node:worker_threads";
import { argon2i, argon2id } from "hash-wasm";
import type { Argon2 } from "./volume.ts";

export interface Argon2Task extends Argon2 {
  readonly secret: Uint8Array;
  readonly length: number;
}

const { type, passes, memory, lanes, salt, secret, length }: Argon2Task = workerData;
const costs = { iterations: passes, memorySize: memory / 1024, parallelism: lanes };
const key = await { argon2i, argon2id }[type]({
  password: secret,
  salt,
  hashLength: length,
  outputType: "binary",
  ...costs,
});
secret.fill(0);
parentPort?.postMessage(key);
key.fill(0);
