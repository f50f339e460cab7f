import type { VirtioError } from "../errors.ts";

export interface WorkerHooks {
  interrupt(): void;
  /** Called once, when the queue stops by itself. */
  onBroken(reason: VirtioError): void;
}

/** A device's work on one queue, as a transport steers it. It starts paused. `QueueServer` says what each call does. */
export interface QueueWorker {
  kick(): void;
  serveNow(): void;
  pause(): void;
  unpause(): void;
  resume(): void;
  stop(): Promise<void> | undefined;
  settled(): Promise<void>;
  fail(thrown: unknown): void;
}
