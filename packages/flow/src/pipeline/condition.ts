import { invalidArgument } from "@guestio/errors";
import type { Supplied } from "../graph/node.ts";

export type JobStatus = "success" | "failure" | "skipped";

/** What a condition can see in a local run. */
export interface LocalState {
  readonly supplied: Supplied;
  readonly statuses: ReadonlyMap<string, JobStatus>;
}

/** One condition, as an expression for each place where a pipeline runs. */
export interface ConditionForms {
  readonly github: string;
  readonly azure: string;
  local(state: LocalState): boolean;
  /** The ids of the jobs that it looks at. */
  readonly jobs?: readonly string[];
}

const FORMS = Symbol("forms");

export function formsOf(condition: Condition): ConditionForms {
  if (condition instanceof Condition) return condition[FORMS];
  throw invalidArgument(
    `a condition must come from equals, succeeded, failed or conditions, not be ${String(condition)}`,
  );
}

function combine(operator: "and" | "or", conditions: readonly Condition[]): Condition {
  const parts = conditions.map(formsOf);
  return new Condition({
    github: `(${parts.map((part) => part.github).join(operator === "and" ? " && " : " || ")})`,
    azure: `${operator}(${parts.map((part) => part.azure).join(", ")})`,
    local: (state) => parts[operator === "and" ? "every" : "some"]((part) => part.local(state)),
    jobs: parts.flatMap((part) => part.jobs ?? []),
  });
}

/** Decides whether a job runs. */
export class Condition {
  readonly [FORMS]: ConditionForms;

  constructor(forms: ConditionForms) {
    this[FORMS] = forms;
  }

  and(other: Condition, ...more: Condition[]): Condition {
    return combine("and", [this, other, ...more]);
  }

  or(other: Condition, ...more: Condition[]): Condition {
    return combine("or", [this, other, ...more]);
  }

  not(): Condition {
    const { github, azure, local, jobs = [] } = this[FORMS];
    return new Condition({ github: `!(${github})`, azure: `not(${azure})`, local: (state) => !local(state), jobs });
  }
}

/** Facts about a run. Locally only `always` holds. */
export const conditions = Object.freeze({
  always: new Condition({ github: "always()", azure: "always()", local: () => true }),
  cancelled: new Condition({ github: "cancelled()", azure: "canceled()", local: () => false }),
  draft: new Condition({
    github: "github.event.pull_request.draft == true",
    azure: "eq(variables['System.PullRequest.IsDraft'], 'true')",
    local: () => false,
  }),
  pullRequest: new Condition({
    github: "github.event_name == 'pull_request'",
    azure: "eq(variables['Build.Reason'], 'PullRequest')",
    local: () => false,
  }),
});

/**
 * The jobs `needs` succeeded, the run is not cancelled, and it is not for a draft. GitHub's `success()` and Azure's
 * `succeeded()` look at all ancestors, which comes to the same unless one of those has replaced its guard.
 */
export function defaultGuard(needs: readonly string[], followsReplacedGuard: boolean): Condition[] {
  const local = ({ statuses }: LocalState) => needs.every((id) => statuses.get(id) === "success");
  const succeeded = followsReplacedGuard
    ? needs.map((id) => endedIn(id, "success"))
    : [new Condition({ github: "success()", azure: "succeeded()", local })];
  // As the condition calls cancelled(), GitHub adds no success() of its own.
  return [...succeeded, conditions.cancelled.not(), conditions.draft.not()];
}

export function endedIn(id: string, status: "success" | "failure"): Condition {
  const results = status === "success" ? "'Succeeded', 'SucceededWithIssues'" : "'Failed'";
  return new Condition({
    github: `needs.${id}.result == '${status}'`,
    azure: `in(dependencies.${id}.result, ${results})`,
    local: ({ statuses }) => statuses.get(id) === status,
    jobs: [id],
  });
}
