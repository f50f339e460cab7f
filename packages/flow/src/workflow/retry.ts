import { MAX_TIMEOUT_MS } from "../run/time-limit.ts";
import { MAX_ITERATIONS } from "./loop.ts";
import { Predicate } from "./predicate.ts";
import { parseDuration, parseNumber, type Setting } from "./setting.ts";
import { errorAt, type YamlItem } from "./yaml-item.ts";

export interface RetryPolicy {
  readonly maxAttempts: number;
  readonly intervalMs: number;
  readonly backoffRate: number;
  readonly maxDelayMs: number;
  readonly jitter: number;
}

export interface Retry extends Setting<RetryPolicy> {
  readonly when: Predicate | undefined;
}

export function parseRetry(item: YamlItem): Retry {
  const fields = item.fields(["max_attempts", "interval", "backoff_rate", "max_delay", "jitter", "when"]);
  if (!fields.max_attempts) throw errorAt(item, '"retry" needs "max_attempts"');
  const attempts = parseNumber("max_attempts", fields.max_attempts, "whole number", 1, MAX_ITERATIONS);
  const interval = parseDuration("interval", fields.interval, "pause");
  const rate = fields.backoff_rate && parseNumber("backoff_rate", fields.backoff_rate, "number", 1, 1000);
  const maxDelay = parseDuration("max_delay", fields.max_delay, "pause");
  const jitter = fields.jitter && parseNumber("jitter", fields.jitter, "number", 0, 1);
  return {
    when: fields.when && new Predicate("when", fields.when),
    references: [attempts, interval, rate, maxDelay, jitter].flatMap((setting) => setting?.references ?? []),
    value: (scope) => ({
      maxAttempts: attempts.value(scope),
      intervalMs: interval?.value(scope) ?? 1000,
      backoffRate: rate?.value(scope) ?? 2,
      maxDelayMs: maxDelay?.value(scope) ?? MAX_TIMEOUT_MS,
      jitter: jitter?.value(scope) ?? 0,
    }),
  };
}

/** The milliseconds to wait after `attempt`, counted from 1, has failed. `random` is from 0 to 1. */
export function delayAfter(attempt: number, policy: RetryPolicy, random: number): number {
  const { intervalMs, backoffRate, maxDelayMs, jitter } = policy;
  // The power can be infinite, and 0 times that is not a number.
  const grown = intervalMs === 0 ? 0 : Math.min(intervalMs * backoffRate ** (attempt - 1), maxDelayMs);
  return Math.round(Math.min(grown * (1 + jitter * (2 * random - 1)), maxDelayMs));
}
