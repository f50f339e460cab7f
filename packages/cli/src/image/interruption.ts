import { tidyingAfter } from "@guestio/image";

const SIGNALS = ["SIGINT", "SIGTERM", "SIGHUP"] as const;

/**
 * Runs a task. A signal that ends the process first aborts the task, whose listeners tidy up.
 * The process waits for those that have to ask a server, unless a second signal comes.
 */
export async function untilInterrupted<Result>(task: (signal: AbortSignal) => Promise<Result>): Promise<Result> {
  const controller = new AbortController();
  let ending: Promise<unknown> | undefined;
  const stopListening = () => {
    for (const name of SIGNALS) process.off(name, interrupt);
  };
  const interrupt = (name: NodeJS.Signals) => {
    controller.abort();
    stopListening();
    const end = () => process.kill(process.pid, name);
    ending = tidyingAfter(controller.signal)?.then(end);
    if (!ending) end();
  };
  for (const name of SIGNALS) process.on(name, interrupt);
  return task(controller.signal).finally(() => {
    stopListening();
    return ending;
  });
}
