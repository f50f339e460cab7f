const SIGNALS = ["SIGINT", "SIGTERM", "SIGHUP"] as const;

/** Runs a task. A signal that ends the process first aborts the task, whose listeners tidy up. */
export async function untilInterrupted<Result>(task: (signal: AbortSignal) => Promise<Result>): Promise<Result> {
  const controller = new AbortController();
  const stopListening = () => {
    for (const name of SIGNALS) process.off(name, interrupt);
  };
  const interrupt = (name: NodeJS.Signals) => {
    controller.abort();
    stopListening();
    process.kill(process.pid, name);
  };
  for (const name of SIGNALS) process.on(name, interrupt);
  return task(controller.signal).finally(stopListening);
}
