import { type PackedError, packError } from "@guestio/errors";
import { addonProblem, type CpuUsage, threadUsage } from "@guestio/native";
import { FINISH } from "../load/load.ts";
import { PROGRESS_INTERVAL_MS, pinFor } from "../load/together.ts";
import { cpuSince } from "../results/cpu.ts";
import { type Outcome, packOutcome } from "../results/result.ts";
import { loadOnOwnFiles } from "./own-files.ts";
import type { Figures, FromWorker, ToWorker, WorkerTask } from "./worker-protocol.ts";

async function runTask({ files, task, port }: WorkerTask): Promise<Figures> {
  const send = (message: FromWorker) => port.postMessage(message);
  const knowsThread = addonProblem() === undefined;
  const usage = knowsThread ? threadUsage : process.resourceUsage;
  const note = (text: string) => send({ kind: "note", text });
  await using own = await loadOnOwnFiles(task, files, { usage, hasThreadToItself: true, note });
  using _pin = pinFor([task]);
  const { load } = own;

  let atStart: CpuUsage | undefined;
  const figuresOf = (outcome: Outcome): Figures => {
    const now = usage();
    const threadCpu = knowsThread ? cpuSince(atStart ?? now, now) : undefined;
    return { outcome: packOutcome(outcome), progress: load.progress, threadCpu };
  };
  const stop = new AbortController();
  const started = new Promise<void>((resolve) => {
    port.on("message", async (message: ToWorker) => {
      if (message.kind === "snapshot") return send({ kind: "snapshot", figures: figuresOf(await load.snapshot()) });
      if (message.kind === "stop") stop.abort(message.isFinish ? FINISH : undefined);
      resolve();
    });
  });
  send({ kind: "ready" });
  await started;

  atStart = usage();
  const timer = setInterval(() => send({ kind: "progress", progress: load.progress }), PROGRESS_INTERVAL_MS);
  return figuresOf(await load.run(stop.signal).finally(() => clearInterval(timer)));
}

export default function work(workerTask: WorkerTask): Promise<Figures | { readonly failure: PackedError }> {
  return runTask(workerTask).catch((error) => ({ failure: packError(error) }));
}
