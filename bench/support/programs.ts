// Starts other programs, and sees to it that none outlives this process.
import { type ChildProcess, spawn } from "node:child_process";
import { fileURLToPath } from "node:url";

export type Command = readonly [program: string, ...args: string[]];

export const inCheckout = (path: string) => fileURLToPath(new URL(`../../${path}`, import.meta.url));
export const GUESTIO: Command = [process.execPath, inCheckout("dist/guestio.js")];

export interface Program {
  readonly child: ChildProcess;
  /** What it printed. This rejects unless its status was 0. */
  readonly output: Promise<string>;
  /** Resolves when it has ended, in whatever way. */
  readonly ended: Promise<unknown>;
}

const running = new Set<ChildProcess>();

// A stopped process acts on no other signal, and qemu-storage-daemon 7.2 with an iothread can hang on SIGTERM.
process.on("exit", () => {
  for (const child of running) child.kill("SIGKILL");
});

export function start(command: Command): Program {
  const [program, ...args] = command;
  const child = spawn(program, args, { stdio: ["ignore", "pipe", "pipe"] });
  running.add(child);
  const printed: Buffer[] = [];
  const complaints: Buffer[] = [];
  child.stdout.on("data", (bytes: Buffer) => printed.push(bytes));
  child.stderr.on("data", (bytes: Buffer) => complaints.push(bytes));
  const output = new Promise<string>((resolve, reject) => {
    child.on("error", (cause) => reject(new Error(`${program} did not start; is it installed?`, { cause })));
    child.on("close", (status, signal) => {
      running.delete(child);
      if (status === 0) return resolve(Buffer.concat(printed).toString());
      const text = Buffer.concat([...printed, ...complaints]).toString();
      reject(new Error(`${command.join(" ")} ended with ${signal ?? status}:\n${text}`));
    });
  });
  return { child, output, ended: Promise.allSettled([output]) };
}

export const outputOf = (...command: Command) => start(command).output;

export async function kill({ child, ended }: Program): Promise<void> {
  child.kill("SIGKILL");
  await ended;
}
