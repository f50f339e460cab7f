import { parseBlockRange, parseBlockSize, parseBlockSplit, parseDistribution } from "./compound-values.ts";
import { byDirection, DEFAULTS, GUEST_LAYOUTS, type JobSettings } from "./job.ts";
import type { Value } from "./value.ts";

const MAX_DEPTH = 65_536;
export const MAX_JOBS = 1024;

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
const ENGINES = ["io_uring", "threads", "adaptive", "libaio", "posixaio", ...SYNCHRONOUS_ENGINES, "null", "nbd"];

const CHECKSUMS = [
  ...["crc32c", "crc32c-intel", "crc32", "crc64", "crc16", "crc7", "xxhash", "md5", "meta"],
  ...["sha1", "sha256", "sha512", "sha3-224", "sha3-256", "sha3-384", "sha3-512"],
];

/** What an option changes, and what the user should know about it. */
type Effect = Partial<JobSettings> & { readonly note?: string };

function operation(value: Value): Effect {
  const [operation, random] = OPERATIONS[value.oneOf(Object.keys(OPERATIONS) as (keyof typeof OPERATIONS)[])];
  return { operation, random };
}

function blockSize(value: Value): Effect {
  const sizes = value.perDirection(parseBlockSize);
  return { blockSize: byDirection((direction) => sizes[direction] ?? DEFAULTS.blockSize[direction]) };
}

function verify(value: Value): Effect {
  const method = value.oneOf(["0", ...CHECKSUMS]);
  if (method === "0") return { verify: undefined };
  return { verify: method, note: method.startsWith("crc32c") ? undefined : `verify=${method} runs as crc32c` };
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
    filename: (value) => ({ filename: value.text() }),
    directory: (value) => ({ directory: value.text() }),
    uri: (value) => ({ uri: value.text() }),
    ioengine: (value) => ({ ioengine: value.oneOf(ENGINES) }),
    direct: (value) => ({ direct: value.boolean() }),
    buffered: (value) => ({ direct: !value.boolean() }),
    invalidate: (value) => ({ invalidate: value.boolean() }),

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

    size: (value) => ({ size: value.amount() || undefined }),
    io_size: (value) => ({ ioSize: value.amount() || undefined }),
    offset: (value) => ({ offset: value.amount() }),
    offset_increment: (value) => ({ offsetIncrement: value.amount() }),
    loops: (value) => ({ loops: value.integer(1) }),
    runtime: (value) => ({ runtimeMs: value.milliseconds() }),
    ramp_time: (value) => ({ rampMs: value.milliseconds() }),
    time_based: (value) => ({ timeBased: value.flag() }),

    iodepth: (value) => ({ depth: value.integer(1, MAX_DEPTH) }),
    numjobs: (value) => ({ copies: value.integer(1, MAX_JOBS) }),
    rate_iops: (value) => ({ rateIops: value.perDirection((part) => part.integer() || undefined) }),
    fsync: (value) => ({ writesPerFsync: value.integer() }),
    fdatasync: (value) => ({ writesPerFdatasync: value.integer() }),
    end_fsync: (value) => ({ flushAtEnd: value.boolean() }),
    verify,
    do_verify: (value) => ({ readBack: value.boolean() }),
    iomem_align: (value) => ({ memoryOffset: value.integer() }),

    stonewall: (value) => ({ stonewall: value.flag() }),
    group_reporting: (value) => ({ groupReporting: value.flag() }),
    gtod_reduce: (value) => ({ timesRequests: !value.boolean() }),

    // `buildJob` reads this one before the others.
    kb_base: () => ({}),
    iodepth_batch_submit: batching,
    iodepth_batch_complete_max: batching,
    thread: (value) => ({ note: value.flag() ? undefined : "thread=0 has no effect: jobs are always threads" }),
    clocksource: (value) => ({
      note: `clocksource=${value.oneOf(["gettimeofday", "clock_gettime", "cpu"])} runs on the monotonic clock`,
    }),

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
  }),
);

export const OPTION_NAMES: readonly string[] = [...OPTIONS.keys(), ...ALIASES.keys()];

export const mainNameOf = (name: string): string => ALIASES.get(name) ?? name;

/** These may stand bare, and never take the next word of a command line. */
export const FLAGS = ["time_based", "group_reporting", "stonewall", "norandommap", "thread"];
