import { invalidArgument } from "@guestio/errors";
import type { JobSection, Setting } from "./build-job.ts";
import { MAX_JOBS } from "./option-table.ts";

/** Every job repeats its defaults, so this and `MAX_JOBS` bound the work of parsing. */
const MAX_SETTINGS = 512;

/** To fio, `[global-write]` is no job either. */
export const holdsDefaults = (section: string): boolean => section.startsWith("global");

/** Sorts options into jobs, for job files and command lines alike. Defaults reach only the jobs that follow them. */
export class Sections {
  readonly defaults: Setting[];
  readonly jobs: JobSection[] = [];
  #current: Setting[];

  constructor(defaults: readonly Setting[] = []) {
    this.defaults = [...defaults];
    this.#current = this.defaults;
  }

  start(name: string): void {
    if (holdsDefaults(name)) {
      this.#current = this.defaults;
      return;
    }
    if (this.jobs.length === MAX_JOBS) throw invalidArgument(`there are more than ${MAX_JOBS} jobs`);
    // A `name` among the defaults renames nothing.
    this.#current = this.defaults.filter((setting) => setting.name !== "name");
    this.jobs.push({ name, settings: this.#current });
  }

  add(setting: Setting): void {
    if (this.#current.push(setting) <= MAX_SETTINGS) return;
    throw invalidArgument(`${setting.where ?? "command line"}: a job has more than ${MAX_SETTINGS} options`);
  }
}
