import { createReadStream, existsSync, statSync } from "node:fs";
import { dirname, isAbsolute, join } from "node:path";
import { openFailure } from "@guestio/disk";
import { didYouMean, invalidArgument, readFileUpTo } from "@guestio/errors";
import type { JobSection } from "./build-job.ts";
import type { CommandLine } from "./command-line.ts";
import { type JobText, MAX_JOB_FILE_LENGTH, readSections } from "./job-file.ts";
import { holdsDefaults } from "./sections.ts";
import { quote } from "./value.ts";
import type { Variables } from "./variables.ts";

/** Stops just past the limit, in case the file is a disk image that was named by mistake. */
async function readJobFile(path: string): Promise<string> {
  let text = "";
  try {
    for await (const chunk of (path === "-" ? process.stdin : createReadStream(path)).setEncoding("utf8")) {
      text += chunk;
      if (text.length > MAX_JOB_FILE_LENGTH || chunk.includes("\0")) break;
    }
  } catch (error) {
    throw invalidArgument(openFailure(path, "read", error).message);
  }
  if (text.includes("\0")) throw invalidArgument(`${path}: this is no job file; to run on a disk, use --filename`);
  return text;
}

/** As fio does, this looks in the working directory, and then beside the file that has the `include`. */
function include(path: string, from: string, where: string): JobText {
  const name = isAbsolute(path) || existsSync(path) ? path : join(dirname(from), path);
  try {
    const bytes = statSync(name).isFile() && readFileUpTo(name, MAX_JOB_FILE_LENGTH);
    if (bytes) return { name, text: bytes.toString() };
  } catch (error) {
    throw invalidArgument(`${where}: ${openFailure(quote(name), "include", error).message}`);
  }
  throw invalidArgument(`${where}: ${quote(name)} is no job file of at most 1 MiB`);
}

const afterAllOthers = (job: JobSection): JobSection => ({
  ...job,
  settings: [...job.settings, { name: "stonewall", text: undefined }],
});

/** The jobs that a command line asks for: its own, and then each file's, one file after another. */
export async function gatherSections(command: CommandLine, variables: Variables): Promise<JobSection[]> {
  const { jobFiles, sectionNames, defaults } = command;
  const isWanted = ({ name }: JobSection) => sectionNames.length === 0 || sectionNames.includes(name);
  const names = command.jobs.map(({ name }) => name);
  const jobs = command.jobs.filter(isWanted);
  for (const path of jobFiles) {
    const name = path === "-" ? "standard input" : path;
    const sections = readSections(await readJobFile(path), { ...variables, name, include }, defaults);
    names.push(...sections.map(({ name }) => name));
    const hasEarlier = jobs.length > 0;
    jobs.push(
      ...sections.filter(isWanted).map((job, index) => (hasEarlier && index === 0 ? afterAllOthers(job) : job)),
    );
  }
  const missing = sectionNames.find((name) => !holdsDefaults(name) && !names.includes(name));
  if (missing !== undefined)
    throw invalidArgument(`there is no section ${quote(missing)}${didYouMean(missing, names)}`);
  if (jobs.length > 0) return jobs;
  if (command.disks.length > 0 && names.length === 0) return [{ name: "job", settings: defaults }];
  throw invalidArgument("there is no job to run: give a job file, --name or --disk (see guestio bench --help)");
}
