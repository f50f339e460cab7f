import { MAX_TIMER_MS } from "@guestio/clock";
import { LOG_OPTIONS } from "../logs/options.ts";
import { REPLAY_OPTIONS } from "../replay/options.ts";
import {
  parseBlockRange,
  parseBlockSize,
  parseBlockSplit,
  parseCpuList,
  parseCpuMask,
  parseDistribution,
  parseFileService,
  parsePercentiles,
  parseSteadyState,
} from "./compound-values.ts";
import { byDirection, DEFAULTS, GUEST_LAYOUTS, type JobSettings, type Limits } from "./job.ts";
import { parseSources } from "./paths.ts";
import { parsePattern } from "./pattern.ts";
import type { Value } from "./value.ts";

const MAX_DEPTH = 65_536;
const MAX_BACKLOG = 2 ** 22;
export const MAX_JOBS = 1024;
export const MAX_FILES = 65_536;

const OPERATIONS = {
  read: ["read", false],
  write: ["write", false],
  trim: ["trim", false],
  rw: ["mixed", false],
  readwrite: ["mixed", false],
  trimwrite: ["trimwrite", false],
  randread: ["read", true],
  randwrite: ["write", true],
  randtrim: ["trim", true],
  randrw: ["mixed", true],
  randtrimwrite: ["trimwrite", true],
} as const;

export const SYNCHRONOUS_ENGINES = ["psync", "sync", "vsync", "pvsync", "pvsync2", "mmap"];
const ENGINES = [
  "io_uring",
  "threads",
  "adaptive",
  "libaio",
  "aio",
  "posixaio",
  ...SYNCHRONOUS_ENGINES,
  "null",
  "nbd",
  "rbd",
];

const CHECKSUMS = [
  ...["crc32c", "crc32c-intel", "crc32", "crc64", "crc16", "crc7", "xxhash", "md5", "meta", "pattern"],
  ...["sha1", "sha256", "sha512", "sha3-224", "sha3-256", "sha3-384", "sha3-512"],
];

const ALLOCATIONS = {
  0: "none",
  none: "none",
  1: "allocate",
  native: "allocate",
  posix: "allocate",
  keep: "keep",
  truncate: "truncate",
} as const;

const ERRORS = {
  0: [],
  none: [],
  read: ["read"],
  write: ["write"],
  io: ["read", "write"],
  verify: ["verify"],
  1: ["read", "write", "verify"],
  all: ["read", "write", "verify"],
} as const;

/** What an option changes, and what the user should know about it. */
type Effect = Partial<JobSettings> & { readonly note?: string };

/** What a value stands for. */
const lookUp = <const Table extends object>(value: Value, table: Table) =>
  table[value.oneOf(Object.keys(table) as (keyof Table & string)[])];

function operation(value: Value): Effect {
  const [name, modifier] = value.split(/:(.*)/s);
  const [operation, random] = lookUp(name, OPERATIONS);
  if (random) return { operation, random, skip: 0, requestsPerOffset: modifier?.integer(1) ?? 1 };
  return { operation, random, skip: modifier?.signedInteger() ?? 0, requestsPerOffset: 1 };
}

/** 0 is no limit. */
function limits(value: Value, parse = (part: Value) => part.integer()): Limits | undefined {
  const parsed = value.perDirection((part) => parse(part) || undefined);
  return Object.values(parsed).some((limit) => limit !== undefined) ? parsed : undefined;
}

/** For a switch of which one position changes nothing that is measured. */
const noteIf = (applies: boolean, note: string): Effect => ({ note: applies ? note : undefined });

function blockSize(value: Value): Effect {
  const sizes = value.perDirection(parseBlockSize);
  return { blockSize: byDirection((direction) => sizes[direction] ?? DEFAULTS.blockSize[direction]) };
}

function verify(value: Value): Effect {
  const method = value.oneOf(["0", ...CHECKSUMS]);
  if (method === "0") return { verify: undefined };
  return { verify: method };
}

function batching(value: Value): Effect {
  value.integer();
  return { note: "the iodepth_batch options have no effect: batches adapt to the device" };
}

/** Every option of a job, under its main name. */
export const OPTIONS: ReadonlyMap<string, (value: Value, sofar: JobSettings) => Effect> = new Map(
  Object.entries({
    name: (value) => ({ name: value.text() }),
    description: (value) => ({ description: value.text() }),
    filename: (value) => ({ filenames: parseSources(value) }),
    filename_format: (value) => ({
      filenameFormat: value.text().includes("\0") ? value.fail("has a NUL character") : value.text(),
    }),
    directory: (value) => ({ directories: parseSources(value) }),
    uri: (value) => ({ uri: value.text() }),
    pool: (value) => ({ cephPool: value.text() }),
    rbdname: (value) => ({ cephImage: value.text() }),
    clientname: (value) => ({ cephUser: value.text() }),
    clustername: (value) => ({ cephCluster: value.text() }),
    busy_poll: (value) => noteIf(value.boolean(), "busy_poll=1 has no effect: completions wake the event loop"),
    ioengine: (value) => ({ ioengine: value.oneOf(ENGINES, { hints: false }) }),
    direct: (value) => ({ direct: value.boolean() }),
    buffered: (value) => ({ direct: !value.boolean() }),
    invalidate: (value) => ({ invalidate: value.boolean() }),
    sync: (value) => ({
      sync: lookUp(value, { 0: undefined, none: undefined, 1: "sync", sync: "sync", dsync: "dsync" }),
    }),
    fadvise_hint: (value) => ({
      advice: lookUp(value, { 0: "none", 1: "by job", sequential: "sequential", random: "random" }),
    }),

    nrfiles: (value) => ({ fileCount: value.integer(1, MAX_FILES) }),
    filesize: (value) => ({ fileSize: value.range((end) => end.integer(1)) }),
    openfiles: (value) => ({ openFiles: value.integer() || undefined }),
    file_service_type: parseFileService,
    fallocate: (value) => ({ allocation: lookUp(value, ALLOCATIONS) }),
    allow_file_create: (value) => ({ mayCreate: value.boolean() }),
    create_only: (value) => ({ createOnly: value.boolean() }),
    create_on_open: (value) => ({ createOnOpen: value.boolean() }),
    create_fsync: (value) => ({ flushAfterCreating: value.boolean() }),
    create_serialize: (value) =>
      noteIf(!value.boolean(), "create_serialize=0 has no effect: files are laid out in turn"),
    overwrite: (value) => ({ overwrite: value.boolean() }),
    file_append: (value) => ({ append: value.boolean() }),
    fill_device: (value) => ({ fillDevice: value.boolean() }),
    unlink: (value) => ({ unlink: value.boolean() }),

    rw: operation,
    rwmixread: (value) => ({ readPercent: value.integer(0, 100) }),
    rwmixwrite: (value) => ({ readPercent: 100 - value.integer(0, 100) }),
    bs: blockSize,
    bsrange: (value) => ({ blockRange: value.perDirection(parseBlockRange) }),
    bssplit: (value) => ({ blockSplit: value.perDirection(parseBlockSplit) }),
    blockalign: (value) => ({ blockAlign: value.perDirection((part) => part.integer(1)) }),
    random_distribution: (value) => ({ distribution: parseDistribution(value) }),
    norandommap: (value) => ({ mayRepeatBlocks: value.flag() }),
    randrepeat: (value) => ({ repeatable: value.boolean() }),
    randseed: (value) => ({ seed: value.integer(0, 2 ** 64) }),
    allrandrepeat: (value) => ({ allRepeatable: value.boolean() }),
    random_generator: (value) => ({
      generator: value.oneOf(["tausworthe", "tausworthe64", "lfsr"]),
      note: `random_generator=${value.text()} runs on guestio's generator, which reaches every block of any disk`,
    }),

    scramble_buffers: (value) => ({ scramble: value.boolean() }),
    refill_buffers: (value) => ({ refill: value.flag() }),
    zero_buffers: (value) => ({ zeroes: value.flag() }),
    buffer_pattern: (value) => ({ pattern: parsePattern(value, false) }),
    buffer_compress_percentage: (value) => ({ compressPercent: value.integer(0, 100) }),
    buffer_compress_chunk: (value) => ({ compressChunk: value.integer() }),
    dedupe_percentage: (value) => ({ dedupePercent: value.integer(0, 100) }),

    size: (value) => ({ size: value.amount() || undefined }),
    io_size: (value) => ({ ioSize: value.amount() || undefined }),
    offset: (value) => ({ offset: value.amount() }),
    offset_increment: (value) => ({ offsetIncrement: value.amount() }),
    loops: (value) => ({ loops: value.integer(1) }),
    number_ios: (value) => ({ requestLimit: value.integer() || undefined }),
    runtime: (value) => ({ runtimeMs: value.milliseconds() }),
    ramp_time: (value) => ({ rampMs: value.milliseconds() }),
    time_based: (value) => ({ timeBased: value.flag() }),

    iodepth: (value) => ({ depth: value.integer(1, MAX_DEPTH) }),
    numjobs: (value) => ({ copies: value.integer(1, MAX_JOBS) }),
    iodepth_low: (value) => ({ lowDepth: value.integer(0, MAX_DEPTH) }),
    serialize_overlap: (value) => ({ serializeOverlap: value.boolean() }),
    cpus_allowed: (value) => ({ cpus: parseCpuList(value) }),
    cpumask: (value) => ({ cpus: parseCpuMask(value) }),
    cpus_allowed_policy: (value) => ({ splitCpus: value.oneOf(["shared", "split"]) === "split" }),
    continue_on_error: (value) => ({ continuesAfter: lookUp(value, ERRORS) }),
    fsync: (value) => ({ writesPerFsync: value.integer() }),
    fdatasync: (value) => ({ writesPerFdatasync: value.integer() }),
    end_fsync: (value) => ({ flushAtEnd: value.boolean() }),
    fsync_on_close: (value) => ({ flushOnClose: value.boolean() }),
    iomem_align: (value) => ({ memoryOffset: value.integer() }),

    rate: (value) => ({ rateBytes: limits(value) }),
    rate_iops: (value) => ({ rateIops: limits(value) }),
    rate_min: (value) => ({ minRateBytes: limits(value) }),
    rate_iops_min: (value) => ({ minRateIops: limits(value) }),
    rate_cycle: (value) => ({ rateCycleMs: value.integer(1, MAX_TIMER_MS) }),
    rate_process: (value) => ({ poisson: value.oneOf(["linear", "poisson"]) === "poisson" }),
    io_submit_mode: (value) =>
      noteIf(
        value.oneOf(["inline", "offload"]) === "offload",
        "io_submit_mode=offload has no effect: a job with a rate always reports latency from the intended start too",
      ),
    thinktime: (value) => ({ thinkMs: value.milliseconds("us") }),
    thinktime_blocks: (value) => ({ requestsPerThink: value.integer(1) }),
    flow: (value) => ({ flowWeight: value.integer() }),
    flow_id: (value) => ({ flowId: value.integer() }),
    flow_sleep: (value) => ({ flowSleepMs: value.milliseconds("us") }),
    max_latency: (value) => ({ maxLatencyMs: limits(value, (part) => part.milliseconds("us")) }),
    latency_target: (value) => ({ latencyTargetMs: value.milliseconds("us") }),
    latency_window: (value) => ({ latencyWindowMs: value.milliseconds("us") || DEFAULTS.latencyWindowMs }),
    latency_percentile: (value) => ({ latencyPercentile: value.decimal(0, 100) }),
    steadystate: (value) => ({ steadyState: parseSteadyState(value) }),
    steadystate_duration: (value) => ({ steadyStateMs: value.milliseconds() }),
    steadystate_ramp_time: (value) => ({ steadyStateRampMs: value.milliseconds() }),
    steadystate_check_interval: (value) => ({ steadyStateIntervalMs: Math.max(1, value.milliseconds()) }),

    verify,
    do_verify: (value) => ({ readBack: value.boolean() }),
    verify_only: (value) => ({ verifyOnly: value.flag() }),
    verify_pattern: (value) => ({ verifyPattern: parsePattern(value, true) }),
    verify_interval: (value) => ({ verifyInterval: value.integer() || undefined }),
    verify_backlog: (value) => ({ verifyBacklog: value.integer(0, MAX_BACKLOG) || undefined }),
    verify_backlog_batch: (value) => ({ verifyBatch: value.integer() || undefined }),
    verify_fatal: (value) => ({ verifyFatal: value.boolean() }),
    verify_dump: (value) => ({ verifyDump: value.boolean() }),
    verify_state_save: (value) =>
      noteIf(value.boolean(), "verify_state_save=1 has no effect: no state is saved or loaded"),

    stonewall: (value) => ({ stonewall: value.flag() }),
    new_group: (value) => ({ newGroup: value.flag() }),
    wait_for: (value) => ({ waitFor: value.text() }),
    startdelay: (value) => ({ startDelayMs: value.range((end) => end.milliseconds()) }),
    exitall: (value) => ({ exitAll: value.flag() }),
    exitall_on_error: (value) => ({ exitAllOnError: value.flag() }),
    exit_what: (value) => ({ exitWhat: value.oneOf(["group", "stonewall", "all"]) }),

    group_reporting: (value) => ({ groupReporting: value.flag() }),
    gtod_reduce: (value) => ({ timesRequests: !value.boolean() }),
    disable_clat: (value) => ({ reportsClat: !value.boolean() }),
    disable_lat: (value) => ({ reportsLat: !value.boolean() }),
    disable_slat: (value) => noteIf(!value.boolean(), "disable_slat=0 has no effect: submission is not timed apart"),
    disable_bw_measurement: (value) =>
      noteIf(value.boolean(), "disable_bw_measurement=1 has no effect: sampling the rates costs a request nothing"),
    clat_percentiles: (value) => ({ clatPercentiles: value.boolean() }),
    lat_percentiles: (value) => ({ latPercentiles: value.boolean() }),
    slat_percentiles: (value) =>
      noteIf(value.boolean(), "slat_percentiles=1 has no effect: submission is not timed apart"),
    percentile_list: (value) => ({ percentiles: parsePercentiles(value) }),
    disk_util: (value) => noteIf(value.boolean(), "disk_util=1 has no effect: the device's statistics are not read"),

    // `buildJob` reads this one before the others.
    kb_base: () => ({}),
    iodepth_batch_submit: batching,
    iodepth_batch_complete_min: batching,
    iodepth_batch_complete_max: batching,
    thread: (value) => noteIf(!value.flag(), "thread=0 has no effect: jobs are always threads"),
    clocksource: (value) => ({
      note: `clocksource=${value.oneOf(["gettimeofday", "clock_gettime", "cpu"])} runs on the monotonic clock`,
    }),

    ...LOG_OPTIONS,
    ...REPLAY_OPTIONS,

    // fio has none of these.
    "guest-layout": (value) => ({ guestLayout: value.oneOf(GUEST_LAYOUTS) }),
    "guest-memory": (value) => ({ guestMemory: value.integer(1) }),
    format: (value) => ({ format: value.text() }),
    layer: (value, { layers }) => ({ layers: [...layers, value.text()] }),
  } satisfies Record<string, (value: Value, sofar: JobSettings) => Effect>),
);

export const ALIASES: ReadonlyMap<string, string> = new Map(
  Object.entries({
    readwrite: "rw",
    blocksize: "bs",
    blocksize_range: "bsrange",
    ba: "blockalign",
    io_limit: "io_size",
    fileoffset: "offset",
    timeout: "runtime",
    mem_align: "iomem_align",
    wait_for_previous: "stonewall",
    iodepth_batch: "iodepth_batch_submit",
    iodepth_batch_complete: "iodepth_batch_complete_min",
    fill_fs: "fill_device",
    ratemin: "rate_min",
    ratecycle: "rate_cycle",
    ss: "steadystate",
    ss_dur: "steadystate_duration",
    ss_ramp: "steadystate_ramp_time",
    ss_interval: "steadystate_check_interval",
    disable_bw: "disable_bw_measurement",
    // fio's own examples spell it so.
    threads: "thread",
  }),
);

export const OPTION_NAMES: readonly string[] = [...OPTIONS.keys(), ...ALIASES.keys()];

export const mainNameOf = (name: string): string => ALIASES.get(name) ?? name;

/** These may stand bare, and never take the next word of a command line. */
export const FLAGS = [
  "time_based",
  "group_reporting",
  "stonewall",
  "norandommap",
  "thread",
  "new_group",
  "exitall",
  "exitall_on_error",
  "refill_buffers",
  "zero_buffers",
  "verify_only",
];
