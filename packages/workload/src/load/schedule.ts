import { realClock } from "@guestio/clock";
import type { Outcome, SteadyState } from "../results/result.ts";
import { FINISH, type Runner } from "./load.ts";
import { Random } from "./random.ts";
import { seeksSteadyState, watchSteadyState } from "./steady-state.ts";
import type { Task } from "./task.ts";

interface Member {
  readonly runner: Runner;
  readonly stop: AbortController;
  outcome?: Promise<Outcome>;
  steadyState?: Promise<SteadyState>;
}

function startDelayOf({ job, seeds }: Task): number {
  const { min, max } = job.startDelayMs ?? { min: 0, max: 0 };
  return min + new Random(...seeds).fraction() * (max - min);
}

const endOf = ({ delaySeconds = 0, seconds }: Outcome) => delaySeconds + seconds;

/** Starts and ends the runners of one stage, as `startdelay`, `wait_for`, `exitall` and `steadystate` say. */
export class Schedule {
  readonly #members: readonly Member[];

  constructor(runners: readonly Runner[]) {
    this.#members = runners.map((runner) => ({ runner, stop: new AbortController() }));
  }

  interrupt(): void {
    for (const { stop } of this.#members) stop.abort();
  }

  async run(): Promise<Outcome[]> {
    for (const member of this.#members) member.outcome = this.#run(member);
    const outcomes = await Promise.all(this.#members.map(({ outcome }) => outcome as Promise<Outcome>));
    const states = await Promise.all(this.#members.map(({ steadyState }) => steadyState));
    return outcomes.map((outcome, index) => (states[index] ? { ...outcome, steadyState: states[index] } : outcome));
  }

  async #run(member: Member): Promise<Outcome> {
    const { runner, stop } = member;
    const { job, group } = runner.task;
    // Only the members before this one have an outcome yet, so no two can wait for each other.
    const waitees =
      job.waitFor === undefined ? [] : this.#members.filter(({ runner }) => runner.task.job.name === job.waitFor);
    const delayMs = startDelayOf(runner.task);
    const delay = delayMs > 0 ? realClock.sleep(delayMs, stop.signal) : undefined;
    const [, ...awaited] = await Promise.allSettled([delay, ...waitees.map(({ outcome }) => outcome)]);
    const ends = awaited.map((each) => (each.status === "fulfilled" && each.value ? endOf(each.value) : 0));

    if (seeksSteadyState(job) && !member.steadyState) this.#watch(member);
    const outcome = await runner.run(stop.signal);
    if (job.exitAll || (job.exitAllOnError && outcome.error !== undefined)) {
      finish(this.#members.filter(({ runner }) => job.exitWhat !== "group" || runner.task.group === group));
    }
    return { ...outcome, delaySeconds: Math.max(delayMs / 1000, ...ends) };
  }

  /** As in fio, the jobs of a group that is reported as one reach their steady state as one. */
  #watch(first: Member): void {
    const { job, group } = first.runner.task;
    const isPeer = ({ runner: { task } }: Member) =>
      job.groupReporting && task.job.groupReporting && task.group === group && seeksSteadyState(task.job);
    const members = [first, ...this.#members.filter((member) => member !== first && isPeer(member))];
    const ended = new AbortController();
    void Promise.allSettled(members.map(({ outcome }) => outcome)).then(() => ended.abort());
    const runners = members.map(({ runner }) => runner);
    const state = watchSteadyState(runners, ended.signal).finally(() => finish(members));
    for (const member of members) member.steadyState = state;
  }
}

function finish(members: readonly Member[]): void {
  for (const { stop } of members) stop.abort(FINISH);
}
