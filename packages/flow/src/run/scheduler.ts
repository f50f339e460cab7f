import { messageOf } from "@guestio/errors";
import { FlowError, StepError } from "../errors.ts";
import type { Json } from "../graph/json.ts";
import type { Node, StepNode } from "../graph/node.ts";
import { plan } from "../graph/plan.ts";
import { contextOf } from "./context.ts";
import type { Session } from "./session.ts";
import { abortAfter, onAbort } from "./time-limit.ts";

export interface ScheduleOptions {
  readonly signal?: AbortSignal | undefined;
  readonly concurrency?: number | undefined;
  /**
   * The steps stand for jobs or for a workflow's steps. Those announce themselves, word their own failures,
   * and are waited for after an abort, since they may have `finally` steps to run.
   */
  readonly areWrappers?: boolean;
}

/** How long an aborted step has to return before the run goes on to its clean-ups. */
const ABORT_TIMEOUT_MS = 8000;

interface Entry {
  readonly node: Node;
  readonly dependents: Entry[];
  inputsLeft: number;
}

const abortError = (signal: AbortSignal) =>
  new FlowError("FLOW_ABORTED", `the run was aborted: ${messageOf(signal.reason)}`, { cause: signal.reason });

/** Runs what `targets` depend on and the session has not yet run. Each node and edge is handled once. */
export async function schedule(session: Session, targets: readonly Node[], options: ScheduleOptions): Promise<void> {
  const { signal, concurrency = Number.POSITIVE_INFINITY, areWrappers = false } = options;
  const entries = link(plan(targets, session.values));
  const running = new Set<AbortController>();
  const readySteps: Entry[] = [];
  let nextStep = 0;
  let failure: { error: unknown } | undefined;
  let wake = () => {};

  function fail(error: unknown, reason: unknown): void {
    if (failure) return;
    failure = { error };
    for (const controller of running) controller.abort(reason);
  }

  function release({ dependents }: Entry, ready: Entry[]): Entry[] {
    for (const dependent of dependents) if (--dependent.inputsLeft === 0) ready.push(dependent);
    return ready;
  }

  /** Queues steps. Variables are settled at once, so that a secret has its mask before any other step starts. */
  function admit(ready: Entry[]): void {
    for (const entry of ready) {
      const { node } = entry;
      if (node.kind === "step") {
        readySteps.push(entry);
        continue;
      }
      try {
        session.values.set(node, settle(node, session));
        release(entry, ready);
      } catch (thrown) {
        const error = session.failure(node.title, thrown, `variable "${node.title}"`);
        fail(error, error);
        return;
      }
    }
  }

  async function launch(entry: Entry, node: StepNode): Promise<void> {
    const controller = new AbortController();
    running.add(controller);
    try {
      if (!areWrappers) session.announce(node.title);
      const work = runStep(node, session, controller);
      session.values.set(node, await (areWrappers ? work : giveUpIfStuck(work, node, session, controller.signal)));
      if (!failure) admit(release(entry, []));
    } catch (thrown) {
      const error = areWrappers && thrown instanceof StepError ? thrown : session.failure(node.title, thrown);
      fail(error, new FlowError("FLOW_ABORTED", `aborted, as step "${node.title}" failed`));
    }
    running.delete(controller);
    wake();
  }

  const forget = onAbort(signal, () => signal && fail(abortError(signal), signal.reason));
  admit(entries.filter((entry) => entry.inputsLeft === 0));
  do {
    const woken = new Promise<void>((resolve) => {
      wake = resolve;
    });
    while (!failure && running.size < concurrency && nextStep < readySteps.length) {
      const entry = readySteps[nextStep++] as Entry;
      void launch(entry, entry.node as StepNode);
    }
    if (running.size > 0) await woken;
  } while (running.size > 0 || (!failure && nextStep < readySteps.length));
  forget();
  if (failure) throw failure.error;
}

function link(nodes: readonly Node[]): Entry[] {
  const entries = new Map<Node, Entry>();
  for (const node of nodes) {
    const entry: Entry = { node, dependents: [], inputsLeft: 0 };
    entries.set(node, entry);
    for (const input of node.inputs) {
      const pending = entries.get(input);
      pending?.dependents.push(entry);
      if (pending) entry.inputsLeft++;
    }
  }
  return [...entries.values()];
}

const inputsOf = (node: Node, session: Session) => node.inputs.map((input) => session.values.get(input));

function settle(node: Exclude<Node, StepNode>, session: Session): unknown {
  if (node.kind === "service") return Reflect.get(session.services, node.title);
  if (node.kind === "slot" && session.written.has(node)) return session.written.get(node);
  const inputs = inputsOf(node, session);
  const value = node.kind === "slot" ? (inputs[0] as Json) : node.compute(inputs, session.supplied);
  if (node.isSecret && !("gathers" in node && node.gathers)) session.masks.add(value);
  return value;
}

async function runStep(node: StepNode, session: Session, controller: AbortController): Promise<unknown> {
  const { signal } = controller;
  const cancelTimeout = abortAfter(controller, node.timeout);
  try {
    const value = await node.run(inputsOf(node, session), contextOf(node, session, signal));
    signal.throwIfAborted();
    const unwritten = [...node.writes.values()].find((slot) => !slot.isUnused && !session.written.has(slot));
    if (unwritten) throw new FlowError("FLOW_BAD_VARIABLE", `it did not write variable "${unwritten.title}"`);
    return value;
  } catch (thrown) {
    // The reason for the abort says more than whatever the aborted step throws.
    throw signal.aborted ? signal.reason : thrown;
  } finally {
    cancelTimeout();
  }
}

/** Nothing can stop a function that ignores its signal, but it must not hold up the clean-ups for ever. */
function giveUpIfStuck(work: Promise<unknown>, node: StepNode, session: Session, signal: AbortSignal) {
  return new Promise((resolve, reject) => {
    let timer: NodeJS.Timeout | undefined;
    onAbort(signal, () => {
      timer = setTimeout(() => {
        session.log(`step "${node.title}" ignores its signal, and is left running`);
        reject(signal.reason);
      }, ABORT_TIMEOUT_MS);
    });
    void work.then(resolve, reject).then(() => clearTimeout(timer));
  });
}
