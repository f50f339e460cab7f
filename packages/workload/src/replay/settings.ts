export type IologKind = "read" | "write" | "trim" | "flush";

/** What a first pass over an iolog found. */
export interface IologSummary {
  /** The bytes of all reads, writes and trims. */
  readonly bytes: number;
  /** Where the request that reaches furthest ends. */
  readonly end: number;
  /** The longest read or write. */
  readonly longest: number;
  /** A power of two that divides every offset and length. */
  readonly granularity: number;
  readonly kinds: readonly IologKind[];
  /** The first two distinct file names. */
  readonly fileNames: readonly string[];
}

/** The options for replaying an iolog. */
export interface ReplaySettings {
  readonly iolog?: string;
  readonly replaysFlatOut?: boolean;
  /** 2 is twice as fast as recorded. */
  readonly replaySpeed?: number;
  readonly replayTarget?: string;
  readonly replaySkips?: readonly IologKind[];
  readonly replayAlign?: number;
  readonly replayScale?: number;
  /** This is not an option: `ReplayPlanner` adds it. */
  readonly iologSummary?: IologSummary;
}
