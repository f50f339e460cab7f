import { invalidArgument } from "@guestio/errors";
import type { LogSettings } from "../logs/settings.ts";
import type { ReplaySettings } from "../replay/settings.ts";

export const DIRECTIONS = ["read", "write", "trim"] as const;
export type Direction = (typeof DIRECTIONS)[number];
export type ByDirection<Value> = Readonly<Record<Direction, Value>>;

export function byDirection<Value>(valueFor: (direction: Direction) => Value): ByDirection<Value> {
  return { read: valueFor("read"), write: valueFor("write"), trim: valueFor("trim") };
}

/** A direction without a value has no limit. */
export type Limits = ByDirection<number | undefined>;

/** Bytes, or a share of the whole disk. */
export type Amount = number | { readonly percent: number };

/** Both ends are included. */
export interface Range {
  readonly min: number;
  readonly max: number;
}

/** Request lengths from `min` to `max` in steps of `min`, for `percent` of the requests. */
export interface BlockSizes {
  readonly min: number;
  readonly max: number;
  readonly percent: number;
}

/** `percent` of the requests go to a part of the region that is `extent` long. */
export interface Zone {
  readonly percent: number;
  readonly extent: Amount;
}

export type Distribution =
  | { readonly kind: "random" }
  | { readonly kind: "zipf" | "pareto" | "normal"; readonly parameter: number }
  | { readonly kind: "zoned"; readonly zones: readonly Zone[] };

/** Bytes to repeat. It is plain data, which can go to a worker. */
export interface Pattern {
  readonly bytes: Uint8Array;
  /** Where `%o` stood: eight bytes there take the block's offset. */
  readonly offsetsAt: readonly number[];
}

/** Which file gets the next request. A `Distribution` draws it. */
export type FileService = { readonly kind: "roundrobin" | "sequential" } | Distribution;

export interface SteadyStateCriterion {
  readonly figure: "iops" | "bw" | "lat";
  /** The limit is on the slope of the samples, and not on their greatest distance from the mean. */
  readonly isSlope: boolean;
  /** In requests or bytes a second, or nanoseconds, or as a share of the mean. */
  readonly limit: Amount;
}

export const GUEST_LAYOUTS = ["contiguous", "scattered", "unaligned"] as const;
export type GuestLayout = (typeof GUEST_LAYOUTS)[number];

/** A job's options, parsed. `option-table.ts` says which of fio's names sets which field. */
export interface JobSettings extends LogSettings, ReplaySettings {
  readonly name: string;
  readonly description?: string;
  readonly filenames?: readonly string[];
  readonly filenameFormat: string;
  readonly directories?: readonly string[];
  readonly uri?: string;
  /** These four are for `ioengine=rbd`. */
  readonly cephPool?: string;
  readonly cephImage?: string;
  readonly cephUser?: string;
  readonly cephCluster?: string;
  readonly ioengine?: string;
  readonly format?: string;
  readonly layers: readonly string[];
  readonly direct: boolean;
  readonly invalidate: boolean;
  readonly sync?: "sync" | "dsync";
  readonly advice: "none" | "by job" | "sequential" | "random";

  readonly fileCount: number;
  readonly fileSize?: Range;
  readonly openFiles?: number;
  readonly fileService: FileService;
  readonly requestsPerFile: number;
  readonly allocation: "none" | "allocate" | "keep" | "truncate";
  readonly mayCreate: boolean;
  readonly createOnly: boolean;
  readonly createOnOpen: boolean;
  readonly flushAfterCreating: boolean;
  readonly overwrite: boolean;
  readonly append: boolean;
  readonly fillDevice: boolean;
  readonly unlink: boolean;

  readonly operation: Direction | "mixed" | "trimwrite";
  readonly random: boolean;
  /** Sequential requests leave this many bytes between them. It may be negative. */
  readonly skip: number;
  /** This many requests follow each other from each random offset. */
  readonly requestsPerOffset: number;
  readonly readPercent: number;
  readonly blockSize: ByDirection<number>;
  readonly blockRange?: ByDirection<BlockSizes | undefined>;
  readonly blockSplit?: ByDirection<readonly BlockSizes[] | undefined>;
  readonly blockAlign?: ByDirection<number | undefined>;
  readonly distribution: Distribution;
  readonly mayRepeatBlocks: boolean;
  readonly repeatable: boolean;
  readonly allRepeatable: boolean;
  readonly generator?: string;
  readonly seed?: number;

  /** Undefined is on, unless the data is zeroes or a pattern. */
  readonly scramble?: boolean;
  readonly refill: boolean;
  readonly zeroes: boolean;
  readonly pattern?: Pattern;
  readonly compressPercent: number;
  /** 0 is a whole block. */
  readonly compressChunk: number;
  readonly dedupePercent: number;

  readonly size?: Amount;
  readonly ioSize?: Amount;
  readonly offset: Amount;
  readonly offsetIncrement: Amount;
  readonly loops: number;
  /** For each loop. */
  readonly requestLimit?: number;
  /** 0 is no limit. */
  readonly runtimeMs: number;
  readonly rampMs: number;
  readonly timeBased: boolean;

  readonly depth: number;
  readonly lowDepth?: number;
  readonly serializeOverlap: boolean;
  readonly copies: number;
  readonly cpus?: readonly number[];
  readonly splitCpus: boolean;
  readonly continuesAfter: readonly ("read" | "write" | "verify")[];
  readonly writesPerFsync: number;
  readonly writesPerFdatasync: number;
  readonly flushAtEnd: boolean;
  readonly flushOnClose: boolean;

  readonly rateIops?: Limits;
  readonly rateBytes?: Limits;
  readonly minRateIops?: Limits;
  readonly minRateBytes?: Limits;
  readonly rateCycleMs: number;
  readonly poisson: boolean;
  readonly thinkMs: number;
  readonly requestsPerThink: number;
  readonly flowWeight: number;
  readonly flowId: number;
  readonly flowSleepMs: number;
  readonly maxLatencyMs?: Limits;
  readonly latencyTargetMs: number;
  readonly latencyWindowMs: number;
  readonly latencyPercentile: number;
  readonly steadyState?: SteadyStateCriterion;
  readonly steadyStateMs: number;
  readonly steadyStateRampMs: number;
  readonly steadyStateIntervalMs: number;

  readonly verify?: string;
  readonly readBack: boolean;
  readonly verifyOnly: boolean;
  readonly verifyPattern?: Pattern;
  readonly verifyInterval?: number;
  readonly verifyBacklog?: number;
  readonly verifyBatch?: number;
  readonly verifyFatal: boolean;
  readonly verifyDump: boolean;

  readonly guestLayout: GuestLayout;
  readonly guestMemory?: number;
  readonly memoryOffset: number;

  readonly stonewall: boolean;
  readonly newGroup: boolean;
  readonly waitFor?: string;
  readonly startDelayMs?: Range;
  readonly exitAll: boolean;
  readonly exitAllOnError: boolean;
  readonly exitWhat: "group" | "stonewall" | "all";

  readonly groupReporting: boolean;
  readonly timesRequests: boolean;
  readonly reportsClat: boolean;
  readonly reportsLat: boolean;
  readonly clatPercentiles: boolean;
  readonly latPercentiles: boolean;
  readonly percentiles?: readonly number[];
}

/** These are fio's defaults, except for `verifyFatal` and `latencyWindowMs`. */
export const DEFAULTS: JobSettings = {
  name: "job",
  filenameFormat: "$jobname.$jobnum.$filenum",
  layers: [],
  direct: false,
  invalidate: true,
  advice: "by job",
  fileCount: 1,
  fileService: { kind: "roundrobin" },
  requestsPerFile: 1,
  allocation: "allocate",
  mayCreate: true,
  createOnly: false,
  createOnOpen: false,
  flushAfterCreating: true,
  overwrite: false,
  append: false,
  fillDevice: false,
  unlink: false,
  operation: "read",
  random: false,
  skip: 0,
  requestsPerOffset: 1,
  readPercent: 50,
  blockSize: byDirection(() => 4096),
  distribution: { kind: "random" },
  mayRepeatBlocks: false,
  repeatable: true,
  allRepeatable: false,
  refill: false,
  zeroes: false,
  compressPercent: 0,
  compressChunk: 512,
  dedupePercent: 0,
  offset: 0,
  offsetIncrement: 0,
  loops: 1,
  runtimeMs: 0,
  rampMs: 0,
  timeBased: false,
  depth: 1,
  serializeOverlap: false,
  copies: 1,
  splitCpus: false,
  continuesAfter: [],
  writesPerFsync: 0,
  writesPerFdatasync: 0,
  flushAtEnd: false,
  flushOnClose: false,
  rateCycleMs: 1000,
  poisson: false,
  thinkMs: 0,
  requestsPerThink: 1,
  flowWeight: 0,
  flowId: 0,
  flowSleepMs: 0,
  latencyTargetMs: 0,
  latencyWindowMs: 1000,
  latencyPercentile: 100,
  steadyStateMs: 0,
  steadyStateRampMs: 0,
  steadyStateIntervalMs: 1000,
  readBack: true,
  verifyOnly: false,
  verifyFatal: true,
  verifyDump: false,
  guestLayout: "contiguous",
  memoryOffset: 0,
  stonewall: false,
  newGroup: false,
  exitAll: false,
  exitAllOnError: false,
  exitWhat: "group",
  groupReporting: false,
  timesRequests: true,
  reportsClat: true,
  reportsLat: true,
  clatPercentiles: true,
  latPercentiles: false,
};

export interface Job extends JobSettings {
  /** The name of its section. fio names files after it, even if a `name` option renames the job. */
  readonly heading: string;
  /** The options as they were written, under their main names, with variables expanded. */
  readonly options: Readonly<Record<string, string>>;
  /** Where the job does something other than its options might suggest. */
  readonly notes: readonly string[];
}

export function directionsOf({ operation }: JobSettings): Direction[] {
  return operation === "mixed" ? ["read", "write"] : operation === "trimwrite" ? ["trim", "write"] : [operation];
}

export const changesData = (job: JobSettings): boolean => job.operation !== "read" && !job.verifyOnly;

export const reportsLatency = (job: JobSettings): boolean => job.timesRequests && (job.reportsClat || job.reportsLat);

export const fileCountOf = (job: JobSettings): number => job.filenames?.length ?? job.fileCount;

/** As in fio, `bssplit` wins over `bsrange`, and that over `bs`, in whatever order they come. */
export function blockSizesOf(job: JobSettings, direction: Direction): readonly BlockSizes[] {
  const size = job.blockSize[direction];
  return job.blockSplit?.[direction] ?? [job.blockRange?.[direction] ?? { min: size, max: size, percent: 100 }];
}

export const shortestOf = (sizes: readonly BlockSizes[]): number => Math.min(...sizes.map(({ min }) => min));

/** The shortest and the longest request of a job. */
export function blockLimitsOf(job: JobSettings): { min: number; max: number } {
  const sizes = directionsOf(job).flatMap((direction) => blockSizesOf(job, direction));
  return { min: shortestOf(sizes), max: Math.max(...sizes.map(({ max }) => max)) };
}

/** Refuses a region of `length` bytes, described as `room`, in which some direction cannot make any request. */
export function checkRoom(job: JobSettings, length: number, room: string): void {
  for (const direction of directionsOf(job)) {
    const shortest = shortestOf(blockSizesOf(job, direction));
    if (shortest > length) throw invalidArgument(`${job.name}: a block of ${shortest} bytes does not fit in ${room}`);
  }
}
