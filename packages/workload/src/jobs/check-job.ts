import { invalidArgument } from "@guestio/errors";
import { VERIFY_HEADER_SIZE } from "../load/verify-header.ts";
import {
  blockLimitsOf,
  blockSizesOf,
  checkRoom,
  directionsOf,
  fileCountOf,
  type Job,
  type JobSettings,
} from "./job.ts";
import { FILE_KEYWORD } from "./variables.ts";

const MAX_STEADY_STATE_SAMPLES = 100_000;

function checkVerify(job: Job): void {
  const { min, max } = blockLimitsOf(job);
  const { verifyInterval = min, skip } = job;
  const refuse = (problem: string) => invalidArgument(`${job.name}: verify ${problem}`);
  if (job.operation === "trim") throw refuse("needs a job that reads or writes");
  if (job.verify === "pattern" && !job.verifyPattern) throw refuse("by pattern needs a verify_pattern");
  const shortest = Math.min(min, verifyInterval);
  if (job.verify !== "pattern" && shortest < VERIFY_HEADER_SIZE) {
    throw refuse(`needs blocks of ${VERIFY_HEADER_SIZE} bytes for its header, not ${shortest}`);
  }
  if (skip < 0 && skip > -2 * min && skip !== -min)
    throw refuse(`cannot check blocks that overlap, as with rw=${job.options.rw}`);
  for (const direction of directionsOf(job)) {
    const align = job.blockAlign?.[direction];
    if (job.random && align !== undefined && (min !== max || align < max)) {
      throw refuse(`cannot check blocks that overlap or vary in size, as they do with blockalign=${align}`);
    }
    if (job.verifyInterval === undefined) continue;
    const odd = blockSizesOf(job, direction).find(({ min, max }) => max > verifyInterval && min % verifyInterval !== 0);
    if (odd) throw refuse(`needs a verify_interval that divides the block size ${odd.min}, not ${verifyInterval}`);
  }
}

/** Refuses options that are each sound, but make no sense together. */
export function checkJob(job: Job): void {
  const refuse = (problem: string) => invalidArgument(`${job.name}: ${problem}`);
  if (job.verify) checkVerify(job);
  if (job.verifyOnly && !job.verify) throw refuse("verify_only needs verify or verify_pattern");
  if (job.verifyOnly && (job.timeBased || !job.readBack || job.fillDevice || job.append)) {
    throw refuse("verify_only does not go with time_based, do_verify=0, fill_device or file_append");
  }
  if (typeof job.size === "number") checkRoom(job, job.size, `size=${job.options.size}`);
  if (typeof job.size === "number" && !job.fileSize) {
    checkRoom(job, job.size / fileCountOf(job), `each of ${fileCountOf(job)} files of size=${job.options.size}`);
  }
  if (job.fileSize) checkRoom(job, job.fileSize.min, `filesize=${job.options.filesize}`);
  const variesInSize = directionsOf(job).some((direction) =>
    blockSizesOf(job, direction).some(({ min, max }, _, all) => min !== max || all.length > 1),
  );
  if (job.skip !== 0 && variesInSize) throw refuse(`rw=${job.options.rw} needs blocks of one size`);
  if (job.fillDevice && (job.operation !== "write" || job.random)) throw refuse("fill_device needs rw=write");
  if (job.steadyState && job.steadyStateMs > 0) {
    const samples = Math.floor(job.steadyStateMs / job.steadyStateIntervalMs);
    if (samples < 1 || samples > MAX_STEADY_STATE_SAMPLES) {
      throw refuse(`steadystate_duration must be from 1 to ${MAX_STEADY_STATE_SAMPLES} check intervals`);
    }
  }
}

/** Options that do nothing without another, as in fio. */
const NEEDS: readonly [needed: string, isMet: (job: JobSettings) => unknown, options: readonly string[]][] = [
  ["verify", (job) => job.verify, ["verify_pattern", "verify_interval", "verify_backlog"]],
  ["verify_backlog", (job) => job.verifyBacklog, ["verify_backlog_batch"]],
  ["rate or rate_iops", (job) => job.rateBytes ?? job.rateIops, ["rate_process"]],
  ["thinktime", (job) => job.thinkMs, ["thinktime_blocks"]],
  ["latency_target", (job) => job.latencyTargetMs, ["latency_window", "latency_percentile"]],
  ["steadystate_duration", (job) => job.steadyStateMs, ["steadystate"]],
  ["steadystate", (job) => job.steadyState, ["steadystate_duration"]],
  ["ioengine=rbd", (job) => job.ioengine === "rbd", ["pool", "clientname", "clustername"]],
  ["cpus_allowed or cpumask", (job) => job.cpus, ["cpus_allowed_policy"]],
];

/** Where a job does something other than its options, which are `given`, might suggest. */
export function* notesOn(job: JobSettings, given: ReadonlyMap<string, string>): Iterable<string> {
  const { name, verify, filenames } = job;
  if (job.timeBased && job.runtimeMs === 0) yield `${name}: time_based needs a runtime, so the job runs once`;
  if (job.timeBased && job.runtimeMs > 0 && job.requestLimit) {
    yield `${name}: number_ios has no effect beside time_based`;
  }
  const isOwnMethod = verify === undefined || verify.startsWith("crc32c") || verify === "pattern";
  if (!isOwnMethod && !(verify === "meta" && job.verifyPattern)) yield `verify=${verify} runs as crc32c`;
  if (verify && (job.zeroes || job.pattern || job.compressPercent || job.dedupePercent)) {
    yield `${name}: verify makes the data, so the options on buffers have no effect`;
  }
  if (filenames && given.has("nrfiles") && filenames.length !== job.fileCount) {
    yield `${name}: nrfiles has no effect, as filename names the files`;
  }
  if (filenames && given.has("filename_format")) yield `${name}: filename_format has no effect beside filename`;
  for (const [option, text] of given) {
    const keyword = option === "filename_format" || option === "description" ? null : text.match(FILE_KEYWORD);
    if (keyword) yield `${keyword[0]} stays as it is in ${option}, as in fio: only filename_format fills it in`;
  }
  for (const [needed, isMet, options] of NEEDS) {
    for (const option of options)
      if (given.has(option) && !isMet(job)) yield `${option} has no effect without ${needed}`;
  }
}
