import { availableParallelism } from "node:os";
import { extname } from "node:path";
import type { Piscina } from "piscina";
import type { XtsTask } from "./xts.worker.ts";

const MAX_THREADS = 8;

/** One pool serves every disk. Its threads start on demand, end when idle, and do not keep the process alive. */
let pool: Promise<Piscina<XtsTask, void>> | undefined;

async function startPool(): Promise<Piscina<XtsTask, void>> {
  const { Piscina } = await import("piscina");
  return new Piscina({
    filename: new URL(`./xts.worker${extname(import.meta.url)}`, import.meta.url).href,
    minThreads: 0,
    maxThreads: Math.min(availableParallelism(), MAX_THREADS),
    idleTimeout: 10_000,
    concurrentTasksPerWorker: 2,
  });
}

export async function transformOnWorker(task: XtsTask): Promise<void> {
  pool ??= startPool();
  await (await pool).run(task);
}
