import { MAX_CPUS } from "@guestio/native";
import type { BlockSizes, Distribution, JobSettings, SteadyStateCriterion } from "./job.ts";
import type { Value } from "./value.ts";

const MAX_BLOCK_SIZE = 2 ** 30;

export const parseBlockSize = (value: Value): number => value.integer(1, MAX_BLOCK_SIZE);

/** `4k-64k` or `4k:64k`, in either order. */
export function parseBlockRange(value: Value): BlockSizes {
  if (value.split(/[-:]/).length < 2) value.expected("a range, such as 4k-64k");
  return { ...value.range(parseBlockSize), percent: 100 };
}

/** Reads `A/B:A/B:...`, where a B may be missing. */
function parsePairs(value: Value, example: string): [Value, Value | undefined][] {
  return value.split(":").map((entry) => {
    const [first, second, extra] = entry.split("/");
    return extra ? value.expected(`like ${example}`) : [first, second?.isEmpty ? undefined : second];
  });
}

const sum = (numbers: number[]) => numbers.reduce((total, number) => total + number, 0);

/** `4k/60:64k/:1m/`: sizes without a percentage share what is left. */
export function parseBlockSplit(value: Value): BlockSizes[] {
  const entries = parsePairs(value, "4k/80:64k/20").map(([size, percent]) => ({
    size: parseBlockSize(size),
    percent: percent?.integer(0, 100),
  }));
  const given = sum(entries.map(({ percent }) => percent ?? 0));
  const blanks = entries.filter(({ percent }) => percent === undefined).length;
  if (given > 100 || (given === 0 && blanks === 0)) value.fail(`has percentages that add up to ${given}, not 100`);
  const total = blanks > 0 ? 100 : given;
  return entries
    .map(({ size, percent = (100 - given) / blanks }) => ({ min: size, max: size, percent: (100 * percent) / total }))
    .filter(({ percent }) => percent > 0);
}

function parseZones(value: Value, inBytes: boolean): Distribution {
  const zones = parsePairs(value, "zoned:80/20:20/80").map(([percent, extent]) => ({
    percent: percent.integer(0, 100),
    extent: extent?.integer(1, inBytes ? undefined : 100) ?? value.expected("like zoned:80/20:20/80"),
  }));
  const requests = sum(zones.map(({ percent }) => percent));
  if (requests !== 100) value.fail(`has zones that take ${requests}% of the requests, not 100%`);
  if (inBytes) return { kind: "zoned", zones };
  const covered = sum(zones.map(({ extent }) => extent));
  if (covered > 100) value.fail(`has zones that cover ${covered}% of the region`);
  return { kind: "zoned", zones: zones.map(({ percent, extent }) => ({ percent, extent: { percent: extent } })) };
}

export function parseDistribution(value: Value): Distribution {
  const [name, parameter] = value.split(/:(.*)/s);
  const kind = name.oneOf(["random", "zipf", "pareto", "normal", "zoned", "zoned_abs"]);
  if (kind === "random") return parameter ? value.expected('"random" alone') : { kind };
  // These are fio's defaults.
  if (!parameter && (kind === "zipf" || kind === "pareto")) return { kind, parameter: kind === "zipf" ? 1.1 : 0.2 };
  if (!parameter) return value.expected("like zipf:1.2, pareto:0.9, normal:10 or zoned:80/20:20/80");
  if (kind === "zoned" || kind === "zoned_abs") return parseZones(parameter, kind === "zoned_abs");
  if (kind === "pareto") return { kind, parameter: parameter.decimal(0.001, 0.999) };
  return { kind, parameter: parameter.decimal(0, 100) };
}

export function parseFileService(value: Value): Pick<JobSettings, "fileService" | "requestsPerFile"> {
  const [name, parameter] = value.split(/:(.*)/s);
  const kind = name.oneOf(["roundrobin", "sequential", "random", "zipf", "pareto", "normal", "gauss"]);
  if (kind === "roundrobin" || kind === "sequential" || kind === "random") {
    return { fileService: { kind }, requestsPerFile: parameter?.integer(1) ?? 1 };
  }
  if (kind === "normal" || kind === "gauss") {
    return { fileService: { kind: "normal", parameter: parameter?.decimal(0, 100) ?? 0 }, requestsPerFile: 1 };
  }
  return { fileService: parseDistribution(value), requestsPerFile: 1 };
}

/** `0,5,8-15` */
export function parseCpuList(value: Value): number[] {
  const cpus = new Set<number>();
  for (const part of value.split(",")) {
    const { min, max } = part.range((end) => end.integer(0, MAX_CPUS - 1));
    for (let cpu = min; cpu <= max; cpu++) cpus.add(cpu);
  }
  return [...cpus].sort((one, other) => one - other);
}

/** 0 is no mask. */
export function parseCpuMask(value: Value): number[] | undefined {
  const bits = [...value.integer().toString(2)].reverse();
  return bits.includes("1") ? bits.flatMap((bit, cpu) => (bit === "1" ? cpu : [])) : undefined;
}

/** `iops:2`, `bw_slope:0.1%` or `lat:50us` */
export function parseSteadyState(value: Value): SteadyStateCriterion {
  const [name, limit] = value.split(/:(.*)/s);
  const [figure, slope] = name.oneOf(["iops", "iops_slope", "bw", "bw_slope", "lat", "lat_slope"]).split("_");
  if (!limit) return value.expected("like iops:2 or bw_slope:0.1%");
  const criterion = { figure: figure as SteadyStateCriterion["figure"], isSlope: slope !== undefined };
  if (limit.text().endsWith("%")) return { ...criterion, limit: { percent: limit.split(/%$/)[0].decimal(0, 100) } };
  if (figure === "lat") return { ...criterion, limit: limit.milliseconds("us") * 1e6 };
  return { ...criterion, limit: figure === "bw" ? limit.integer() : limit.decimal(0, Number.MAX_SAFE_INTEGER) };
}

const MAX_PERCENTILES = 20;

export function parsePercentiles(value: Value): number[] {
  const percentiles = new Set(value.split(":").map((part) => part.decimal(0.000001, 100)));
  if (percentiles.size > MAX_PERCENTILES) value.fail(`has more than ${MAX_PERCENTILES} percentiles`);
  return [...percentiles].sort((one, other) => one - other);
}
