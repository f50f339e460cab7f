import { codeOf, messageOf } from "@guestio/errors";
import type { BenchResult } from "../results/bench-result.ts";

/** What a reader must know before the figures. */
export function warningsOf({ interrupted, errors }: BenchResult): string[] {
  return [
    ...(interrupted ? ["The run was interrupted, so some figures are missing or rest on fewer rounds."] : []),
    ...errors.map(
      (error) => `${codeOf(error) === "WORKLOAD_REGRESSION" ? "Too slow" : "The run failed"}: ${messageOf(error)}`,
    ),
  ];
}

/** Says that the limits of `--fail-if` were kept, if they were. */
export function passOf({ passed }: BenchResult): string | undefined {
  const limits = passed?.map(
    ({ figure, percent }) => `${percent}% in ${figure === "iops" ? "IOPS" : `${figure} latency`}`,
  );
  return limits && `Passed: no disk is worse, beyond the noise, by more than ${limits.join(" or ")}.`;
}
