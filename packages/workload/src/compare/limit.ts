import type { Value } from "../jobs/value.ts";
import { FIGURES, type Figure } from "./comparison.ts";

/** By how much a figure may be worse. */
export interface Limit {
  readonly figure: Figure;
  readonly percent: number;
}

const MAX_LATENCY_PERCENT = 1e6;

/** Reads `[FIGURE:]SHARE%,...`. */
export function parseLimits(value: Value): Limit[] {
  return value.split(",").map((item) => {
    if (item.isEmpty || !/^([^:]+:)?[^:%]+%$/.test(item.text())) return item.expected("like 10%, or iops:5%,p99:20%");
    const [first, second] = item.split(":");
    const figure = second ? first.oneOf(FIGURES) : "iops";
    // No disk can lose more than all of its IOPS.
    return {
      figure,
      percent: (second ?? first).split("%")[0].decimal(0, figure === "iops" ? 99.9 : MAX_LATENCY_PERCENT),
    };
  });
}
