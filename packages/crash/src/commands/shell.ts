import { spawn } from "node:child_process";
import { once } from "node:events";
import { codeOf } from "@guestio/errors";

export interface ShellOptions {
  /** The command's `$DISK`. */
  readonly disk: string;
  readonly stdio: readonly (number | "ignore" | "inherit")[];
  readonly signal: AbortSignal | undefined;
}

/** How long a command has to tidy up after SIGTERM. */
const GRACE_MS = 2000;

/** Runs a command in a process group of its own, which ends with it. It says how it failed, if it did. */
export async function runShell(command: string, { disk, stdio, signal }: ShellOptions): Promise<string | undefined> {
  if (signal?.aborted) return String(signal.reason);
  const child = spawn("/bin/sh", ["-c", command], {
    env: { ...process.env, DISK: disk },
    stdio: [...stdio],
    detached: true,
  });
  function signalGroup(name: NodeJS.Signals): void {
    try {
      if (child.pid !== undefined) process.kill(-child.pid, name);
    } catch (error) {
      // Nobody is left, or only programs that run as another user, such as sudo.
      if (codeOf(error) !== "ESRCH" && codeOf(error) !== "EPERM") throw error;
    }
  }
  let timer: NodeJS.Timeout | undefined;
  const stop = () => {
    signalGroup("SIGTERM");
    timer = setTimeout(signalGroup, GRACE_MS, "SIGKILL");
  };
  signal?.addEventListener("abort", stop);
  try {
    const [status, killer] = await once(child, "exit");
    if (signal?.aborted) return String(signal.reason);
    if (killer) return `was killed by ${killer}`;
    return status === 0 ? undefined : `exited with ${status}`;
  } finally {
    signal?.removeEventListener("abort", stop);
    clearTimeout(timer);
    signalGroup("SIGKILL");
  }
}
