import { MessageChannel, type MessagePort, receiveMessageOnPort } from "node:worker_threads";
import { DiskError } from "@guestio/disk";
import { unpackError } from "@guestio/errors";
import { Piscina } from "piscina";
import { FINISH, type Progress, type Runner } from "../load/load.ts";
import type { Task } from "../load/task.ts";
import type { CpuUse } from "../results/cpu.ts";
import { type Outcome, unpackOutcome } from "../results/result.ts";
import type work from "./bench-job.worker.ts";
import type { Figures, FromWorker, ToWorker, WorkerTask } from "./worker-protocol.ts";

type Pool = Piscina<WorkerTask, Awaited<ReturnType<typeof work>>>;

/** A task on a thread of its own. */
class WorkerRunner implements Runner {
  readonly task: Task;
  progress: Progress = { requests: 0, bytes: 0, done: 0 };
  threadCpu: CpuUse | undefined;
  /** The worker has its disk and its memory, and waits for `run`. */
  readonly ready: Promise<unknown>;
  readonly #outcome: Promise<Outcome>;
  readonly #port: MessagePort;
  /** The callers that wait for a snapshot, in the order of their calls. */
  readonly #snapshotWaiters: ((outcome: Outcome | Promise<Outcome>) => void)[] = [];
  #hasEnded = false;

  constructor(pool: Pool, workerTask: Omit<WorkerTask, "port">, note: (text: string) => void) {
    const { port1, port2 } = new MessageChannel();
    this.task = workerTask.task;
    this.#port = port1;
    let onReady = () => {};
    const onMessage = (message: FromWorker) => {
      if (message.kind === "ready") onReady();
      else if (message.kind === "note") note(message.text);
      else if (message.kind === "snapshot") this.#snapshotWaiters.shift()?.(this.#take(message.figures));
      else this.progress = message.progress;
    };
    port1.on("message", onMessage);
    this.#outcome = pool
      .run({ ...workerTask, port: port2 }, { transferList: [port2] })
      .finally(() => {
        // The result comes on another channel, and may overtake the last notes.
        for (let next = receiveMessageOnPort(port1); next; next = receiveMessageOnPort(port1)) onMessage(next.message);
        port1.close();
        this.#hasEnded = true;
        for (const asker of this.#snapshotWaiters.splice(0)) asker(this.#outcome);
      })
      .then((reply) =>
        "failure" in reply ? Promise.reject(unpackError(reply.failure, { DiskError })) : this.#take(reply),
      );
    this.ready = new Promise<unknown>((resolve, reject) => {
      this.#outcome.then(resolve, reject);
      onReady = () => resolve(undefined);
    });
  }

  run(signal: AbortSignal): Promise<Outcome> {
    const stop = () => this.#send({ kind: "stop", isFinish: signal.reason === FINISH });
    signal.addEventListener("abort", stop);
    if (signal.aborted) stop();
    else this.#send({ kind: "start" });
    return this.#outcome;
  }

  snapshot(): Promise<Outcome> {
    if (this.#hasEnded) return this.#outcome;
    this.#send({ kind: "snapshot" });
    return new Promise((resolve) => this.#snapshotWaiters.push(resolve));
  }

  #send(message: ToWorker): void {
    this.#port.postMessage(message);
  }

  #take({ outcome, progress, threadCpu }: Figures): Outcome {
    this.progress = progress;
    this.threadCpu = threadCpu;
    return unpackOutcome(outcome);
  }
}

/** Threads for tasks. They stay from one stage to the next, so that later stages and rounds run compiled code. */
export class Workers {
  readonly #note: (text: string) => void;
  #pool: Pool | undefined;

  constructor(note: (text: string) => void) {
    this.#note = note;
  }

  /** Prepares each task on a thread, so that none has a head start. */
  async prepare(workerTasks: readonly Omit<WorkerTask, "port">[]): Promise<Runner[]> {
    if (this.#pool && this.#pool.maxThreads < workerTasks.length) await this.close();
    this.#pool ??= new Piscina({
      filename: new URL("./bench-job.worker.js", import.meta.url).href,
      minThreads: workerTasks.length,
      maxThreads: workerTasks.length,
      // With atomics an idle worker would block its event loop.
      atomics: "disabled",
    });
    const pool = this.#pool;
    const runners = workerTasks.map((workerTask) => new WorkerRunner(pool, workerTask, this.#note));
    const failure = (await Promise.allSettled(runners.map(({ ready }) => ready))).find((each) => "reason" in each);
    if (failure === undefined) return runners;
    await Promise.allSettled(runners.map((runner) => runner.run(AbortSignal.abort())));
    throw failure.reason;
  }

  async close(): Promise<void> {
    await this.#pool?.destroy();
    this.#pool = undefined;
  }
}
