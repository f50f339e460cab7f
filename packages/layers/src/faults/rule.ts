import {
  checkChoice,
  checkNumbers,
  checkOperations,
  checkSectors,
  type Disk,
  type DiskOperation,
  type DiskRequest,
  lengthOf,
  OPERATIONS,
  type SeededRandom,
} from "@guestio/disk";
import { checkOptions, invalidArgument } from "@guestio/errors";

export type FaultKind =
  "io-error" | "bad-sector" | "no-space" | "flipped-bit" | "lost-write" | "misdirected-write" | "hang";

export interface FaultRule {
  readonly fault: FaultKind;
  /** The operations that match. The default depends on the fault. */
  readonly on?: readonly DiskOperation[] | undefined;
  /** With `length`, matches only requests that touch this range, and so no flush. The default is 0. */
  readonly offset?: number | undefined;
  /** The default is all that follows `offset`. */
  readonly length?: number | undefined;
  /** Lets this many matching requests through first. The default is 0. */
  readonly after?: number | undefined;
  /** Strikes at most this often. The default is no limit. */
  readonly times?: number | undefined;
  /** The odds that it strikes a matching request. The default is 1. */
  readonly probability?: number | undefined;
  /** For `misdirected-write`: the offset where the data lands. The default is a seeded one. */
  readonly to?: number | undefined;
  /** For `hang`: the request goes on by itself after this many milliseconds. The default is never. */
  readonly duration?: number | undefined;
}

/** The operations that each fault can strike, and those that it strikes by default if they differ. */
const TARGETS: Record<FaultKind, { can: readonly DiskOperation[]; byDefault?: readonly DiskOperation[] }> = {
  "io-error": { can: OPERATIONS },
  "bad-sector": { can: ["read"] },
  "no-space": { can: ["write", "writeZeroes", "flush", "discard"], byDefault: ["write", "writeZeroes"] },
  "flipped-bit": { can: ["read", "write"], byDefault: ["read"] },
  "lost-write": { can: ["write", "writeZeroes", "flush", "discard"], byDefault: ["write"] },
  "misdirected-write": { can: ["write"] },
  hang: { can: OPERATIONS },
};

function checkRule(rule: FaultRule, disk: Disk): void {
  checkOptions("faults", rule, ["fault", "on", "offset", "length", "after", "times", "probability", "to", "duration"]);
  const { fault, on, offset, length, after, times, probability, to, duration } = rule;
  const kinds = Object.keys(TARGETS);
  if (fault === undefined) throw invalidArgument(`faults: a rule needs a fault, one of ${kinds.join(", ")}`);
  checkChoice("faults", "fault", fault, kinds);
  if (on !== undefined) checkOperations(fault, on, TARGETS[fault].can);
  checkNumbers(fault, "a whole number from 0 on", { offset, after, times });
  checkNumbers(fault, "a whole number from 1 on", { length });
  checkNumbers(fault, "a number from 0 to 1", { probability });
  checkNumbers(fault, "a number from 0 on", { duration });
  checkSectors(fault, disk.sectorSize, { to });
  for (const [name, value] of Object.entries({ offset, to })) {
    if (value === undefined || value < disk.size) continue;
    throw invalidArgument(`${fault}: ${name} ${value} is beyond the ${disk.size} bytes of ${disk.name}`);
  }
  if (on?.includes("flush") && (offset ?? length) !== undefined) {
    throw invalidArgument(`${fault}: a flush has no range, so it cannot match offset or length`);
  }
  if (to !== undefined && fault !== "misdirected-write") throw invalidArgument(`${fault}: to is for misdirected-write`);
  if (duration !== undefined && fault !== "hang") throw invalidArgument(`${fault}: duration is for hang`);
}

/** A rule, with its count of the requests that have matched. */
export class Trigger {
  readonly rule: FaultRule;
  readonly start: number;
  readonly end: number;
  /** It strikes every request that matches. */
  readonly isCertain: boolean;
  readonly #on: ReadonlySet<string>;
  #toSkip: number;
  #strikesLeft: number;

  constructor(rule: FaultRule, disk: Disk) {
    checkRule(rule, disk);
    const { fault, on, offset, length, after, times, probability } = rule;
    const operations = new Set(on ?? TARGETS[fault].byDefault ?? TARGETS[fault].can);
    if ((offset ?? length) !== undefined) operations.delete("flush");
    this.rule = { ...rule };
    this.start = offset ?? 0;
    this.end = this.start + (length ?? Number.POSITIVE_INFINITY);
    this.isCertain = (after ?? times ?? probability) === undefined;
    this.#on = operations;
    this.#toSkip = after ?? 0;
    this.#strikesLeft = times ?? Number.POSITIVE_INFINITY;
  }

  get isSpent(): boolean {
    return this.#strikesLeft === 0;
  }

  strikes(request: DiskRequest, random: SeededRandom): boolean {
    if (this.#strikesLeft === 0 || !this.#on.has(request.kind)) return false;
    if ("offset" in request && (request.offset >= this.end || request.offset + lengthOf(request) <= this.start)) {
      return false;
    }
    if (this.#toSkip-- > 0 || !random.chance(this.rule.probability ?? 1)) return false;
    this.#strikesLeft--;
    return true;
  }

  /** A seeded byte of the disk, in both this rule's range and the request's. */
  pickByte(request: DiskRequest & { readonly offset: number }, random: SeededRandom): number {
    const start = Math.max(this.start, request.offset);
    return start + random.below(Math.min(this.end, request.offset + lengthOf(request)) - start);
  }
}
