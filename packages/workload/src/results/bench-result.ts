import type { Row } from "../compare/comparison.ts";
import type { Limit } from "../compare/limit.ts";
import type { Entry } from "./entries.ts";

/** What a command line achieved, even if it then failed or was interrupted. */
export interface BenchResult {
  readonly entries: readonly Entry[];
  /** Present for a comparison. */
  readonly rows?: readonly Row[];
  /** What may make the figures mean something other than they seem to. */
  readonly notes?: readonly string[];
  /** The limits of `--fail-if`, if all were kept. */
  readonly passed?: readonly Limit[];
  readonly errors: readonly unknown[];
  readonly interrupted: boolean;
}
