import { performance } from "node:perf_hooks";
import type { StateReader } from "@guestio/errors";
import { field, struct, u16le, u32le, u64le } from "@guestio/layout";

/** There is no sensor, so the temperature never changes. These are in kelvins. */
export const Temperature = { now: 303, warning: 343, critical: 373 } as const;
export const ERROR_LOG_ENTRIES = 64;
/** Section 5.14.1.1: the queue, command or place of an error that has none. */
export const NOT_APPLICABLE = 0xffff;

/** Section 5.14.1.1. */
const errorEntry = struct(
  "error_information",
  {
    count: u64le,
    queue: u16le,
    commandId: u16le,
    statusAndPhase: u16le,
    location: u16le,
    lba: field(u64le, { offset: 16 }),
    namespaceId: u32le,
  },
  { size: 64 },
);

const COUNTS = ["powerCycles", "unsafeShutdowns", "mediaErrors", "errors"] as const;
const MEDIA_ERROR_TYPE = 2;

export interface LoggedError {
  readonly queue: number;
  readonly commandId: number;
  /** The whole status field. */
  readonly status: number;
  readonly lba: bigint;
  readonly namespaceId: number;
}

class Stopwatch {
  #totalMs = 0;
  #startedAt = Number.NaN;

  get elapsedMs(): number {
    return Math.floor(this.#totalMs + this.#lapMs());
  }

  start(): void {
    if (Number.isNaN(this.#startedAt)) this.#startedAt = performance.now();
  }

  stop(): void {
    this.stopAt(this.#totalMs + this.#lapMs());
  }

  stopAt(totalMs: number): void {
    this.#totalMs = totalMs;
    this.#startedAt = Number.NaN;
  }

  #lapMs(): number {
    return Number.isNaN(this.#startedAt) ? 0 : performance.now() - this.#startedAt;
  }
}

/** What the controller remembers of its life, through every reset. */
export class Health {
  readonly counts: Record<(typeof COUNTS)[number], number> = {
    powerCycles: 1,
    unsafeShutdowns: 0,
    mediaErrors: 0,
    errors: 0,
  };
  /** The newest entry comes first. */
  readonly errorLog = new Uint8Array(ERROR_LOG_ENTRIES * errorEntry.size);
  /** It runs unless the controller is paused. */
  readonly powered = new Stopwatch();
  /** It runs while an IO command is in flight. */
  readonly busy = new Stopwatch();

  logError({ status, ...error }: LoggedError): void {
    if (((status >>> 8) & 7) === MEDIA_ERROR_TYPE) this.counts.mediaErrors++;
    const count = BigInt(++this.counts.errors);
    this.errorLog.copyWithin(errorEntry.size, 0);
    this.errorLog.set(errorEntry.encode({ ...error, count, statusAndPhase: status << 1, location: NOT_APPLICABLE }));
  }

  save(): object {
    return {
      ...this.counts,
      poweredMs: this.powered.elapsedMs,
      busyMs: this.busy.elapsedMs,
      errorLog: Buffer.from(this.errorLog).toString("hex"),
    };
  }

  /** Checks a state, and gives the function that takes it on. */
  prepareRestore(saved: StateReader): () => void {
    const read = (key: string) => saved.integer(key, Number.MAX_SAFE_INTEGER);
    const counts = Object.fromEntries(COUNTS.map((key) => [key, read(key)]));
    const [poweredMs, busyMs] = [read("poweredMs"), read("busyMs")];
    const errorLog = saved.bytes("errorLog", this.errorLog.length);
    return () => {
      Object.assign(this.counts, counts);
      this.powered.stopAt(poweredMs);
      this.busy.stopAt(busyMs);
      this.errorLog.set(errorLog);
    };
  }
}
