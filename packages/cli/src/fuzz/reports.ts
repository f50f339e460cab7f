import { shellWord } from "@guestio/errors";
import type { TargetReport } from "@guestio/fuzz";
import { columns } from "@guestio/workload";

const indented = (text: string) => text.replace(/^/gm, "  ");

export function table(reports: readonly TargetReport[], withoutFailure: string): string {
  const rows = reports.map(({ target, cases, seconds, failure, skipped }) => {
    const result = failure ? "FAILED" : skipped ? `skipped: ${skipped}` : cases === 0 ? "not run" : withoutFailure;
    return [target, String(cases), seconds.toFixed(1), result];
  });
  return columns(["target", "cases", "seconds", "result"], rows, ["target", "result"]).trimEnd();
}

export const summary = (reports: readonly TargetReport[], seed: number): string =>
  `${table(reports, "passed")}\nseed ${seed}`;

/** One text if the target failed, and else none. `timeout` is repeated in the replay, as a failure may depend on it. */
export function describeFailure({ target, failure }: TargetReport, timeout: number | undefined): string[] {
  if (!failure) return [];
  const { seed, path, problem, input, notShrunk } = failure;
  const limit = timeout === undefined ? "" : ` --timeout ${timeout}`;
  const lines = [
    `${target} failed: ${problem}`,
    notShrunk ? `The case (not shrunk: ${notShrunk}):` : "The case:",
    indented(input),
    "Replay it with:",
    indented(`guestio fuzz ${shellWord(target)} --seed ${seed} --replay ${path}${limit}`),
  ];
  return [lines.join("\n")];
}
