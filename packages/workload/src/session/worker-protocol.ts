import type { MessagePort } from "node:worker_threads";
import type { Progress } from "../load/load.ts";
import type { Task } from "../load/task.ts";
import type { CpuUse } from "../results/cpu.ts";
import type { PackedOutcome } from "../results/result.ts";
import type { OwnFile } from "./own-files.ts";

export interface WorkerTask {
  readonly files: readonly OwnFile[];
  readonly task: Task;
  readonly port: MessagePort;
}

/** A stop before the start ends the job with nothing done. */
export type ToWorker = { readonly kind: "start" | "snapshot" } | { readonly kind: "stop"; readonly isFinish: boolean };

export interface Figures {
  readonly outcome: PackedOutcome;
  readonly progress: Progress;
  /** Undefined without the native addon. */
  readonly threadCpu: CpuUse | undefined;
}

export type FromWorker =
  | { readonly kind: "ready" }
  | { readonly kind: "progress"; readonly progress: Progress }
  | { readonly kind: "note"; readonly text: string }
  | { readonly kind: "snapshot"; readonly figures: Figures };
