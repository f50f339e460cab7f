import { invalidArgument } from "@guestio/errors";
import { type Limit, parseLimits } from "../compare/limit.ts";
import type { JobSection, Setting } from "./build-job.ts";
import { OTHER_FIO_OPTIONS, unsupported } from "./fio-names.ts";
import { ALIASES, FLAGS, mainNameOf, OPTIONS } from "./option-table.ts";
import { Sections } from "./sections.ts";
import { Value } from "./value.ts";
import { expandValue, type Variables } from "./variables.ts";

const OUTPUT_FORMATS = ["normal", "json", "json+", "terse", "csv", "markdown"] as const;
export type OutputFormat = (typeof OUTPUT_FORMATS)[number];

/** A `--disk`, and the options that apply to it alone. */
export interface DiskChoice {
  readonly source: string;
  readonly settings: Setting[];
  readonly label?: string;
}

export interface Sweep {
  readonly option: string;
  readonly values: readonly string[];
}

/** The options that belong to no job. */
interface RunOptions {
  readonly sectionNames: string[];
  readonly disks: DiskChoice[];
  readonly sweeps: Sweep[];
  outputFormats: OutputFormat[];
  output?: string;
  report?: string;
  markdown?: string;
  baseline?: string;
  limits?: Limit[];
  rounds?: number;
  eta: "auto" | "always" | "never";
  etaNewlineMs?: number;
  statusIntervalMs?: number;
  /** Check the jobs, and run none. */
  parseOnly?: boolean;
  version?: boolean;
  /** Before each round of a comparison, free what the rounds before it have allocated. */
  fresh?: boolean;
  readOnly: boolean;
  force: boolean;
}

export interface CommandLine extends Readonly<RunOptions> {
  readonly jobFiles: readonly string[];
  readonly jobs: readonly JobSection[];
  /** What comes before the first `--name`, or after `--name=global`. */
  readonly defaults: readonly Setting[];
}

const MAX_ROUNDS = 1000;

function parseSweep(value: Value, earlier: readonly Sweep[]): Sweep {
  const [name, list] = value.split(/=(.*)/s);
  if (!list) return value.expected("like bs=4k,64k,1m");
  const option = mainNameOf(name.text());
  if (earlier.some((sweep) => sweep.option === option)) value.fail(`names ${option} twice`);
  return { option, values: list.split(",").map((entry) => entry.text()) };
}

/** The last of fio's options wins, as in fio. Our own follow the rule of every other command. */
const once = (value: Value, earlier: unknown): Value =>
  earlier === undefined ? value : value.fail("can be given only once");

function labelled(disks: readonly DiskChoice[], value: Value): DiskChoice[] {
  const last = disks.at(-1) ?? value.fail("names the --disk before it, and there is none");
  return disks.with(-1, { ...last, label: once(value, last.label).text() });
}

function checkTerseVersion(value: Value): Partial<RunOptions> {
  return value.text() === "3" ? {} : value.expected("3");
}

const RUN_OPTIONS = new Map<string, (value: Value, sofar: RunOptions) => Partial<RunOptions>>([
  ["section", (value, { sectionNames }) => ({ sectionNames: [...sectionNames, value.text()] })],
  ["disk", (value, { disks }) => ({ disks: [...disks, { source: value.text(), settings: [] }] })],
  ["sweep", (value, { sweeps }) => ({ sweeps: [...sweeps, parseSweep(value, sweeps)] })],
  ["rounds", (value, { rounds }) => ({ rounds: once(value, rounds).integer(1, MAX_ROUNDS) })],
  ["report", (value, { report }) => ({ report: once(value, report).text() })],
  ["label", (value, { disks }) => ({ disks: labelled(disks, value) })],
  ["markdown", (value, { markdown }) => ({ markdown: once(value, markdown).text() })],
  ["baseline", (value, { baseline }) => ({ baseline: once(value, baseline).text() })],
  ["fail-if", (value, { limits = [] }) => ({ limits: [...limits, ...parseLimits(value)] })],
  ["output", (value) => ({ output: value.text() })],
  ["output-format", (value) => ({ outputFormats: value.split(",").map((name) => name.oneOf(OUTPUT_FORMATS)) })],
  ["minimal", (value) => (value.flag() ? { outputFormats: ["terse"] } : {})],
  ["terse-version", checkTerseVersion],
  ["eta", (value) => ({ eta: value.oneOf(["auto", "always", "never"] as const) })],
  ["eta-newline", (value) => ({ etaNewlineMs: value.milliseconds() })],
  ["status-interval", (value) => ({ statusIntervalMs: value.milliseconds() || undefined })],
  ["parse-only", (value) => ({ parseOnly: value.flag() })],
  ["version", (value) => ({ version: value.flag() })],
  ["fresh", (value) => ({ fresh: value.flag() })],
  ["readonly", (value) => ({ readOnly: value.flag() })],
  ["force", (value) => ({ force: value.flag() })],
]);

const NAMES = [...OPTIONS.keys(), ...ALIASES.keys(), ...RUN_OPTIONS.keys()];
const BARE = [...FLAGS, "minimal", "readonly", "force", "parse-only", "version", "fresh"];
const PER_DISK = ["format", "layer", "ioengine", "direct", "buffered"];

/**
 * A prefix that matches just one of these names selects it, even if other options match too. Scripts rely on that, so
 * the list is fixed.
 */
const FIRST_CHOICES = `
  ba blockalign blocksize blocksize_range bs bsrange bssplit buffered clocksource description direct directory disk
  do_verify end_fsync eta eta-newline fdatasync filename fileoffset force format fsync group_reporting gtod_reduce
  guest-layout guest-memory invalidate io_limit io_size iodepth iodepth_batch iodepth_batch_complete_max
  iodepth_batch_submit ioengine iomem_align kb_base layer loops mem_align minimal name norandommap numjobs offset
  offset_increment output output-format ramp_time random_distribution randrepeat randseed rate_iops readonly readwrite
  report rounds runtime rw rwmixread rwmixwrite section size stonewall sweep thread time_based timeout uri verify
  wait_for_previous`
  .trim()
  .split(/\s+/);

/** The option that a name, or the start of just one name, stands for. */
function resolveName(typed: string): string {
  if (NAMES.includes(typed)) return mainNameOf(typed);
  const isPrefix = typed !== "" && !OTHER_FIO_OPTIONS.includes(typed);
  const matchesIn = (names: string[]) =>
    new Set(names.filter((name) => isPrefix && name.startsWith(typed)).map(mainNameOf));
  const firstChoices = matchesIn(FIRST_CHOICES);
  const [match, ...others] = firstChoices.size === 1 ? firstChoices : matchesIn(NAMES);
  if (match === undefined) throw invalidArgument(unsupported(typed, NAMES));
  if (others.length > 0) throw invalidArgument(`the option "${typed}" could be ${match}, ${others.join(", ")}`);
  return match;
}

/** Reads arguments as fio does: one dash or two, `=` or a space, unique prefixes, and each `--name` starts a job. */
export function parseCommandLine(args: readonly string[], variables: Variables = {}): CommandLine {
  const run: RunOptions = {
    sectionNames: [],
    disks: [],
    sweeps: [],
    outputFormats: ["normal"],
    eta: "auto",
    readOnly: false,
    force: false,
  };
  const sections = new Sections();
  const jobFiles: string[] = [];
  const words = args.values();
  const isLast = (word: string) => word === args.at(-1);

  for (const word of words) {
    if (word === "--") {
      jobFiles.push(...words);
    } else if (word === "-" || !word.startsWith("-")) {
      jobFiles.push(word);
    } else {
      const [typed = "", attached] = word.replace(/^--?/, "").split(/=(.*)/s);
      const name = word === "-v" && isLast(word) ? "version" : resolveName(typed);
      const text = attached ?? (BARE.includes(name) ? undefined : words.next().value);
      if (attached === undefined && text?.startsWith("--")) throw invalidArgument(`--${name} needs a value`);
      const value = new Value(text, `--${name}`);
      const parseRunOption = RUN_OPTIONS.get(name);
      const disk = PER_DISK.includes(name) ? run.disks.at(-1) : undefined;
      if (parseRunOption) Object.assign(run, parseRunOption(value, run));
      else if (name === "name") sections.start(value.text());
      else if (disk) disk.settings.push({ name, text });
      else sections.add({ name, text: text && expandValue(name, text, variables, `--${name}`) });
    }
  }
  return { ...run, jobFiles, jobs: sections.jobs, defaults: sections.defaults };
}
