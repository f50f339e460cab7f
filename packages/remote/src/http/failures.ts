// Which failures are worth another try, and the loop that makes those tries.
import type { IncomingMessage } from "node:http";
import type { MonotonicClock } from "@guestio/clock";
import { codeOf, messageOf } from "@guestio/errors";

/** A failure that asking again would only repeat. */
export class Refusal extends Error {}

/** The server has neither sent nor taken a byte for too long. */
export class Silence extends Error {}

/** A failure that may pass. */
export class Unavailable extends Error {
  /** How long the server asked us to wait. */
  readonly retryAfterMs: number;

  constructor(message: string, response?: IncomingMessage) {
    super(message);
    // RFC 9110, 10.2.3: seconds, or a date. A date is by the server's clock, so it counts from that.
    const { "retry-after": asked = "", date = "" } = response?.headers ?? {};
    const waitMs = /^\d+$/.test(asked) ? Number(asked) * 1000 : Date.parse(asked) - (Date.parse(date) || Date.now());
    this.retryAfterMs = waitMs || 0;
  }
}

export interface RetryOptions {
  readonly retries: number;
  readonly clock: MonotonicClock;
}

const FIRST_PAUSE_MS = 100;
const LONGEST_PAUSE_MS = 30_000;
/** Those from 520 on are Cloudflare's, for trouble with the server behind it. */
const PASSING_STATUSES = [408, 425, 429, 500, 502, 503, 504, 520, 521, 522, 523, 524];
const LASTING_CODES = /CERT|^UNABLE_TO_|^ERR_(TLS|SSL)_|^EPROTO$|^ENOTFOUND$|^HPE_/;

/** A server's text, made safe to print. */
export const shown = (text: string, limit = 80): string => text.replace(/[^ -~]/g, "").slice(0, limit);

export const mayPass = ({ statusCode = 0 }: IncomingMessage): boolean => PASSING_STATUSES.includes(statusCode);

/** The error for a response whose status is not the one that was hoped for. */
export function failureOf(response: IncomingMessage, speaker = "the server"): Error {
  const message = `${speaker} answered ${response.statusCode} ${shown(response.statusMessage ?? "")}`.trim();
  return mayPass(response) ? new Unavailable(message, response) : new Refusal(message);
}

export const isLasting = (error: unknown): boolean =>
  error instanceof Refusal || LASTING_CODES.test(codeOf(error) ?? "");

/** Node reports a host whose addresses all fail with an error that has a code and no message. */
export const reasonOf = (error: unknown): string => messageOf(error) || String(codeOf(error));

export async function retrying<Result>(
  { retries, clock }: RetryOptions,
  attempt: () => Promise<Result>,
  signal?: AbortSignal,
): Promise<Result> {
  for (let failures = 0; ; failures++) {
    try {
      return await attempt();
    } catch (error) {
      signal?.throwIfAborted();
      if (isLasting(error) || retries === 0) throw error;
      if (failures === retries) throw new Error(`${reasonOf(error)} (tried ${retries + 1} times)`, { cause: error });
      const askedMs = error instanceof Unavailable ? error.retryAfterMs : 0;
      await clock.sleep(Math.min(Math.max(FIRST_PAUSE_MS * 2 ** failures, askedMs), LONGEST_PAUSE_MS), signal);
    }
  }
}
