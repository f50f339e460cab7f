import { invalidArgument } from "@guestio/errors";
import { checkJob, notesOn } from "./check-job.ts";
import { unsupported } from "./fio-names.ts";
import { changesData, DEFAULTS, type Job } from "./job.ts";
import { mainNameOf, OPTION_NAMES, OPTIONS } from "./option-table.ts";
import { Value } from "./value.ts";

/** One option as it was written. */
export interface Setting {
  readonly name: string;
  /** Undefined for an option that stands bare. */
  readonly text: string | undefined;
  /** Such as "ssd.fio:12". Undefined on the command line. */
  readonly where?: string;
}

/** A job as it was written, with the defaults that apply to it first. */
export interface JobSection {
  readonly name: string;
  readonly settings: readonly Setting[];
}

const placeOf = ({ where }: Setting) => (where ? `${where}: ` : "");
const valueIn = (setting: Setting, kbBase?: number) => new Value(setting.text, placeOf(setting) + setting.name, kbBase);

/** Parses settings in their order, so that the last one wins. */
export function buildJob({ name: heading, settings }: JobSection): Job {
  const kbBaseSetting = settings.findLast((setting) => setting.name === "kb_base");
  const kbBase = kbBaseSetting && Number(valueIn(kbBaseSetting).oneOf(["1000", "1024"]));
  const parsed = { ...DEFAULTS, name: heading };
  const options = new Map<string, string>();
  const notes = new Map<string, string | undefined>();

  for (const setting of settings) {
    const option = mainNameOf(setting.name);
    const parse = OPTIONS.get(option);
    if (!parse) throw invalidArgument(placeOf(setting) + unsupported(setting.name, OPTION_NAMES));
    const { note, ...changes } = parse(valueIn(setting, kbBase), parsed);
    Object.assign(parsed, changes);
    notes.set(option, note);
    // Deleting first moves the option to the end. The order decides between `direct` and `buffered`.
    options.delete(option);
    options.set(option, setting.text ?? "1");
  }

  // As in fio, a pattern alone turns verifying on.
  if (parsed.verifyPattern && !options.has("verify")) parsed.verify = "meta";
  const timeBased = parsed.timeBased && parsed.runtimeMs > 0;
  const job: Job = {
    ...parsed,
    heading,
    timeBased,
    requestLimit: timeBased ? undefined : parsed.requestLimit,
    options: Object.fromEntries(options),
    notes: [...notes.values(), ...notesOn(parsed, options)].filter((note) => note !== undefined),
  };
  checkJob(job);
  return job;
}

/** For `--readonly`. */
export function checkOnlyReads(job: Job): void {
  if (changesData(job)) throw invalidArgument(`${job.name}: rw=${job.options.rw} writes, which --readonly forbids`);
  if (job.unlink) throw invalidArgument(`${job.name}: unlink=1 removes files, which --readonly forbids`);
}
