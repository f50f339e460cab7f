import { execFile, spawn } from "node:child_process";
import { once } from "node:events";
import { closeSync, constants, openSync, statSync, unlinkSync } from "node:fs";
import { Socket } from "node:net";
import { constants as system } from "node:os";
import { setImmediate as nextTurn } from "node:timers/promises";
import { promisify } from "node:util";
import { codeOf, messageOf } from "@guestio/errors";
import { CommandError } from "../errors.ts";
import type { ProgramOptions } from "../graph/step-context.ts";
import type { Session } from "./session.ts";
import { onAbort, waitAtMost } from "./time-limit.ts";
import { type StreamName, Transcript } from "./transcript.ts";

export interface Program {
  readonly pid: number;
  readonly transcript: Transcript;
  /** Gives the exit code once the output is read. What the program left in the background may go on. */
  readonly exited: Promise<number>;
  /** Ends the program and all that it started. */
  stop(): Promise<void>;
}

/** How long to wait for the end of output that a process in the background may hold open. */
const LINGER_MS = 50;
const CANNOT_START = 127;

/** Node's own "pipes" are sockets, on which a script's `> /dev/stderr` fails. */
function openPipe(stream: StreamName, path: string) {
  const reader = new Socket({ fd: openSync(path, constants.O_RDONLY | constants.O_NONBLOCK), writable: false });
  const writer = openSync(path, constants.O_WRONLY);
  unlinkSync(path);
  return { stream, reader, writer, closed: new Promise((resolve) => reader.on("close", resolve)) };
}

function startError(program: string, cwd: string | undefined, cause: unknown): CommandError {
  let reason = codeOf(cause) === "ENOENT" ? "there is no such program" : messageOf(cause);
  if (cwd && !statSync(cwd, { throwIfNoEntry: false })?.isDirectory()) reason = `there is no folder ${cwd}`;
  return new CommandError(`cannot start ${program}: ${reason}`, CANNOT_START, { cause });
}

/** Starts a program without a shell or standard input. It ends with the session at the latest. */
export async function startProgram(
  session: Session,
  program: string,
  args: readonly string[],
  { cwd, env, quiet }: ProgramOptions,
  onOutput?: (transcript: Transcript) => void,
): Promise<Program> {
  const { processes } = session;
  const paths = [processes.newPath(), processes.newPath()] as const;
  await promisify(execFile)("mkfifo", paths, { env: { PATH: `/usr/bin:/bin:${process.env.PATH}` } });
  const pipes = [openPipe("stdout", paths[0]), openPipe("stderr", paths[1])];
  const transcript = new Transcript();
  let isDraining = false;
  for (const { stream, reader } of pipes) {
    const shown = quiet ? undefined : session.masks.filter((bytes) => session[stream].write(bytes));
    reader.on("error", () => reader.destroy());
    reader.on("close", () => shown?.end());
    reader.on("data", (chunk) => {
      transcript.add(stream, chunk);
      shown?.write(chunk);
      onOutput?.(transcript);
      // A slow consumer slows the program down, where its output would otherwise pile up in memory.
      const drained = quiet || isDraining ? undefined : session.backlog(stream);
      if (drained) reader.pause();
      void drained?.then(() => reader.resume());
    });
  }

  async function drain(): Promise<void> {
    isDraining = true;
    for (const { reader } of pipes) reader.resume();
    await waitAtMost(LINGER_MS, Promise.all(pipes.map((pipe) => pipe.closed)));
    // On a busy machine the timer can fire before the pipes were polled at all.
    await nextTurn();
    isDraining = false;
    for (const { reader } of pipes) if (!reader.destroyed) reader.unref();
  }

  try {
    const stdio = ["ignore" as const, ...pipes.map((pipe) => pipe.writer)];
    const child = spawn(program, args, { cwd, env: { ...process.env, ...env }, detached: true, stdio });
    const { pid } = child;
    if (pid === undefined) throw (await once(child, "error"))[0];
    processes.add(pid);
    const exited = new Promise<number>((resolve) => {
      child.on("exit", (code, signal) => {
        processes.forgetIfEnded(pid);
        resolve(drain().then(() => code ?? 128 + system.signals[signal ?? "SIGKILL"]));
      });
    });
    return { pid, transcript, exited, stop: () => processes.end(pid) };
  } catch (thrown) {
    throw startError(program, cwd, thrown);
  } finally {
    for (const { writer } of pipes) closeSync(writer);
  }
}

/** Waits for a program's exit code. If `signal` aborts, that is once all its processes have ended. */
export async function waitFor(program: Program, signal: AbortSignal | undefined): Promise<number> {
  let stopped: Promise<void> | undefined;
  const forget = onAbort(signal, () => {
    stopped = program.stop();
  });
  const exitCode = await program.exited;
  forget();
  await stopped;
  return exitCode;
}
