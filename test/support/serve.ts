import { readdirSync, readFileSync } from "node:fs";
import { expect, onTestFinished, vi } from "vitest";
import { COMMAND, start } from "./run.ts";

/** Resolves with the match once a program from `start` has printed `pattern`, and rejects if it ends first. */
export function printed({ child, output, exited }, stream, pattern) {
  return new Promise((resolve, reject) => {
    const look = () => {
      const match = pattern.exec(output[stream]);
      if (match) resolve(match);
    };
    child[stream].on("data", look);
    look();
    exited.then(
      () => reject(new Error(`it ended without printing ${pattern}:\n${output.stdout}${output.stderr}`)),
      reject,
    );
  });
}

/** Starts a program that is killed when the current test ends. `stop` signals it, and gives what `exited` does. */
export function startForTest(program, args, options) {
  const started = start(program, args, options);
  const stop = (signal = "SIGTERM") => {
    started.child.kill(signal);
    return started.exited;
  };
  onTestFinished(async () => void (await stop("SIGKILL")));
  return { ...started, stop };
}

/** Stops a process until SIGCONT. On a busy machine its threads run on for a while after the signal, so this waits. */
export async function suspend(child) {
  const threads = `/proc/${child.pid}/task`;
  const expectStopped = (thread) => expect(readFileSync(`${threads}/${thread}/stat`, "utf8")).toMatch(/\) T /);
  child.kill("SIGSTOP");
  await vi.waitFor(() => readdirSync(threads).forEach(expectStopped), { timeout: 30_000, interval: 2 });
}

/** Starts `guestio serve`, and waits until clients can connect to `address`. */
export async function guestioServe(args, options) {
  const server = startForTest(process.execPath, [COMMAND, "serve", ...args], options);
  const [, address] = await printed(server, "stdout", /^listening on (.*)\n/m);
  return { ...server, address };
}
