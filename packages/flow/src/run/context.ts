import { checkOptions, didYouMean } from "@guestio/errors";
import { CommandError, FlowError } from "../errors.ts";
import { frozenJson } from "../graph/json.ts";
import type { StepNode } from "../graph/node.ts";
import type { ExecOptions, ExecResult, Started, StartOptions, StepContext } from "../graph/step-context.ts";
import { startProgram, waitFor } from "./program.ts";
import type { Session } from "./session.ts";
import { onAbort } from "./time-limit.ts";
import type { Transcript } from "./transcript.ts";

const PROGRAM_OPTIONS = ["cwd", "env", "quiet"];

export function contextOf(node: StepNode, session: Session, signal: AbortSignal): StepContext<Record<string, unknown>> {
  // The programs of a clean-up have to run although their step was aborted.
  const currentSignal = () => (session.isCleaning ? undefined : signal);
  return {
    signal,
    log: (line) => session.log(line),
    write: (name, value) => write(node, session, name, value),
    defer: (cleanUp) => session.defer(node.title, cleanUp),
    exec: (program, args = [], options = {}) => exec(session, currentSignal(), program, args, options),
    start: (program, args = [], options = {}) => start(node, session, currentSignal(), program, args, options),
  };
}

function write(node: StepNode, session: Session, name: string, value: unknown): void {
  const slot = node.writes.get(name);
  if (!slot) {
    const hint = didYouMean(name, node.writes.keys());
    throw new FlowError("FLOW_BAD_VARIABLE", `"${name}" is not among the step's writes${hint}`);
  }
  if (session.written.has(slot)) throw new FlowError("FLOW_BAD_VARIABLE", `variable "${slot.title}" is written twice`);
  const frozen = frozenJson(`variable "${slot.title}"`, value);
  if (slot.isSecret) session.masks.add(frozen);
  session.written.set(slot, frozen);
}

async function exec(
  session: Session,
  signal: AbortSignal | undefined,
  name: string,
  args: readonly string[],
  options: ExecOptions,
): Promise<ExecResult> {
  checkOptions("exec", options, [...PROGRAM_OPTIONS, "allowFailure"]);
  signal?.throwIfAborted();
  const program = await startProgram(session, name, args, options);
  const exitCode = await waitFor(program, signal);
  signal?.throwIfAborted();
  const { transcript } = program;
  if (exitCode !== 0 && !options.allowFailure) {
    throw new CommandError(`${name} ended with exit code ${exitCode}${transcript.lastErrorLine()}`, exitCode);
  }
  return {
    exitCode,
    get stdout() {
      return transcript.text("stdout");
    },
    get stderr() {
      return transcript.text("stderr");
    },
  };
}

async function start(
  node: StepNode,
  session: Session,
  signal: AbortSignal | undefined,
  name: string,
  args: readonly string[],
  options: StartOptions,
): Promise<Started> {
  checkOptions("start", options, [...PROGRAM_OPTIONS, "ready"]);
  signal?.throwIfAborted();
  const { ready } = options;
  const pattern = ready && new RegExp(ready, `${ready.flags.replace(/[gmy]/g, "")}m`);
  let onOutput: ((transcript: Transcript) => void) | undefined;
  const matched = new Promise<Started["match"]>((resolve) => {
    if (!pattern) return resolve([]);
    onOutput = (transcript) => {
      const text = transcript.isComplete ? transcript.text() : "";
      // Only whole lines are matched, so that a port number is never cut short.
      const match = pattern.exec(text.slice(0, text.lastIndexOf("\n") + 1));
      if (!match) return;
      onOutput = undefined;
      resolve([...match]);
    };
  });
  const program = await startProgram(session, name, args, options, (transcript) => onOutput?.(transcript));
  const { pid, stop, transcript } = program;
  session.defer(node.title, stop);
  const forget = onAbort(signal, stop);
  const outcome = await Promise.race([matched, program.exited]);
  forget();
  signal?.throwIfAborted();
  if (typeof outcome !== "number") return { pid, match: outcome, stop };
  throw new CommandError(
    `${name} ended with exit code ${outcome} before it was ready${transcript.lastErrorLine()}`,
    outcome,
  );
}
