import { inspect, isDeepStrictEqual } from "node:util";
import { GuestioError, messageOf } from "@guestio/errors";
import { firstDifference, violation } from "./conformance/failure.ts";

export function expectBytes(what: string, actual: Uint8Array, expected: Uint8Array): void {
  expectSame(`the length of ${what}`, actual.length, expected.length);
  const at = firstDifference(actual, expected);
  if (at >= 0) throw violation(`byte ${at} of ${what} is ${actual[at]}, but should be ${expected[at]}`);
}

export function expectSame(what: string, actual: unknown, expected: unknown): void {
  if (isDeepStrictEqual(actual, expected)) return;
  const show = (value: unknown) => inspect(value, { breakLength: Number.POSITIVE_INFINITY });
  throw violation(`${what} is ${show(actual)}, but should be ${show(expected)}`);
}

/** Throws unless `thrown` is one of our errors, with one of these codes, and no bug such as a TypeError caused it. */
export function expectError(what: string, thrown: unknown, codes: readonly string[]): void {
  const isExpected = thrown instanceof GuestioError && codes.includes(thrown.code);
  if (isExpected && !hidesBug(thrown)) return;
  const got = thrown instanceof GuestioError ? thrown.code : "an error that is not ours";
  const wanted = isExpected ? "it wraps an error of the language" : `expected ${codes.join(" or ") || "success"}`;
  throw violation(`${what} failed with ${got} (${wanted}): ${messageOf(thrown)}`, { cause: thrown });
}

/** A disk or a queue wraps whatever is thrown inside it, which would make a TypeError look like a refusal. */
function hidesBug({ cause }: Error): boolean {
  if (cause instanceof TypeError || cause instanceof RangeError || cause instanceof ReferenceError) return true;
  return cause instanceof Error && hidesBug(cause);
}

/** Runs `action`, which must fail with `code`, or succeed if there is none. Gives whether it succeeded. */
export function expectOutcome(what: string, code: string | undefined, action: () => void): boolean {
  try {
    action();
  } catch (thrown) {
    if (thrown instanceof GuestioError && thrown.code === "CHECK_FAILED" && code === undefined) throw thrown;
    expectError(what, thrown, code === undefined ? [] : [code]);
    return false;
  }
  if (code !== undefined) throw violation(`${what} succeeded, but should fail with ${code}`);
  return true;
}
