import { isMultiple } from "@guestio/disk";
import { invalidArgument } from "@guestio/errors";
import { byDirection, DEFAULTS, type Job } from "../jobs/job.ts";
import { asPath } from "../jobs/paths.ts";
import { quote } from "../jobs/value.ts";
import { byKind, KINDS } from "../results/result.ts";
import { REPLAY_OPTIONS } from "./options.ts";
import { ReplayReader } from "./replay-reader.ts";
import type { IologSummary } from "./settings.ts";

/** Each request in flight has a buffer as long as the longest. */
const MAX_TRANSFER = 2 ** 30;
const MAX_GRANULARITY = 4096;

/** The log decides what these would, as it does in fio. */
const OVERRULED = `rw rwmixread rwmixwrite bs bsrange bssplit blockalign size filesize random_distribution
  random_generator norandommap`.split(/\s+/);

/** These would change the requests or their times, which a replay must not do. */
const REFUSED = `verify verify_pattern verify_only io_size number_ios offset offset_increment nrfiles file_append
  fill_device fsync fdatasync rate rate_iops thinktime flow latency_target iodepth_low continue_on_error
  refill_buffers zero_buffers buffer_pattern buffer_compress_percentage dedupe_percentage`.split(/\s+/);

/** Reads the whole log, so that a wrong line is found before the first request. */
function summarize(path: string, job: Job): IologSummary {
  using log = new ReplayReader(path, job);
  const isSeen = byKind(() => false);
  const fileNames: string[] = [];
  let [bytes, end, longest, granularity] = [0, 0, 0, MAX_GRANULARITY];
  while (log.next()) {
    const { kind, offset, length, fileName } = log;
    isSeen[kind] = true;
    if (fileNames.length < 2 && fileName !== fileNames[0]) fileNames.push(fileName);
    if (kind === "flush") continue;
    if (kind !== "trim") longest = Math.max(longest, length);
    end = Math.max(end, offset + length);
    if (longest > MAX_TRANSFER) throw log.refusal(`a ${kind} may have ${MAX_TRANSFER} bytes, not ${length}`);
    if (end > Number.MAX_SAFE_INTEGER) throw log.refusal("the request ends beyond 2^53");
    bytes += length;
    while (!isMultiple(offset, granularity) || !isMultiple(length, granularity)) granularity /= 2;
  }
  if (bytes === 0) throw invalidArgument(`${path} has no read, write or trim to replay`);
  return { bytes, end, longest, granularity, kinds: KINDS.filter((kind) => isSeen[kind]), fileNames };
}

function operationOf({ kinds }: IologSummary): Job["operation"] {
  if (!kinds.includes("read")) return kinds.includes("write") ? "write" : "trim";
  return kinds.includes("write") || kinds.includes("trim") ? "mixed" : "read";
}

/** A name in a log is a path, and never another kind of source. */
function filenamesOf(job: Job, { fileNames: [first = "", second] }: IologSummary, hasDisk: boolean): Job["filenames"] {
  if (job.replayTarget !== undefined) return [job.replayTarget];
  if ((job.filenames?.length ?? 0) > 1) throw invalidArgument(`${job.name}: read_iolog replays on one file`);
  if (job.filenames || hasDisk || ["null", "nbd", "rbd"].includes(job.ioengine ?? "")) return job.filenames;
  if (second === undefined) return [asPath(first)];
  const names = `${quote(first)} and ${quote(second)}`;
  throw invalidArgument(`${job.iolog} has several files, such as ${names}: replay_redirect puts them all on one`);
}

/** Plans the jobs that have `read_iolog`. It reads each log once, however many disks and points it runs on. */
export class ReplayPlanner {
  readonly #summaries = new Map<string, IologSummary>();

  /**
   * Gives the job the size, the block sizes and the operation that its log has, so that it is laid out, guarded and given
   * memory like any other. `hasDisk` says that the caller has chosen what it runs on.
   */
  plan(job: Job, hasDisk: boolean): Job {
    const { name, iolog, options } = job;
    const given = (names: readonly string[]) => names.filter((option) => option in options);
    if (iolog === undefined) {
      const notes = given(Object.keys(REPLAY_OPTIONS)).map((option) => `${option} has no effect without read_iolog`);
      return { ...job, notes: [...job.notes, ...notes] };
    }
    const refused = given(REFUSED).find((option) => !["0", "none"].includes(options[option] ?? ""));
    if (refused) throw invalidArgument(`${name}: ${refused} does not go with read_iolog`);

    const summary = this.#summaryOf(iolog, job);
    const { granularity, longest, end } = summary;
    const filenames = filenamesOf(job, summary, hasDisk);
    const notes = given(OVERRULED).map((option) => `${name}: ${option} has no effect, as the log decides`);
    if (summary.fileNames.length > 1) notes.push(`${iolog} has several files, and all are replayed on one`);
    return {
      ...job,
      iologSummary: summary,
      filenames,
      operation: operationOf(summary),
      random: false,
      skip: 0,
      // A log may be random or sequential, and a wrong hint to the kernel would change the result.
      advice: job.advice === DEFAULTS.advice ? "none" : job.advice,
      size: end,
      fileSize: undefined,
      blockSplit: undefined,
      blockRange: byDirection(() => ({ min: granularity, max: Math.max(granularity, longest), percent: 100 })),
      notes: [...job.notes, ...notes],
    };
  }

  #summaryOf(path: string, job: Job): IologSummary {
    const key = JSON.stringify([path, job.replaySkips, job.replayScale, job.replayAlign]);
    const summary = this.#summaries.get(key) ?? summarize(path, job);
    this.#summaries.set(key, summary);
    return summary;
  }
}
