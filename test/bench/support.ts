import { readdirSync, statSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { expect } from "vitest";
import { guestio, outputOf } from "../support/run.ts";
import { scratchFolder } from "../support/scratch.ts";

/** Runs `guestio bench` in a folder. `args` is a list, or a line of words. */
export const bench = (cwd, args, options = {}) => guestio(["bench", ...wordsOf(args)], { cwd, ...options });

const wordsOf = (args) => (typeof args === "string" ? args.split(" ") : args);

/** The JSON of a run that has to succeed. */
export async function benchJson(cwd, args, options = {}) {
  const { status, stdout, stderr } = await bench(cwd, [...wordsOf(args), "--output-format=json"], options);
  expect(status, stderr).toBe(0);
  return { ...JSON.parse(stdout), stderr };
}

export const fio = (cwd, args, options = {}) => outputOf("fio", wordsOf(args), { cwd, ...options });

/** fio prints its warnings before the document. */
export async function fioJson(cwd, args, options = {}) {
  const output = await fio(cwd, [...wordsOf(args), "--output-format=json"], options);
  return JSON.parse(output.slice(output.indexOf("{")));
}

/** How a mixed job divides its bytes is left to chance. */
export const workOf = ({ jobs }) =>
  jobs.map(({ jobname, groupid, read, write, trim }) => ({
    jobname,
    groupid,
    bytes: read.io_bytes + write.io_bytes + trim.io_bytes,
    directions: [read, write, trim].map(({ io_bytes }) => io_bytes > 0),
  }));

export const requestsOf = ({ jobs }) => jobs.map(({ read, write }) => read.total_ios + write.total_ios);

/** Apart from the state that fio saves after verifying. */
const filesIn = (folder) =>
  readdirSync(folder, { recursive: true })
    .filter((name) => !name.endsWith(".state"))
    .sort()
    .map((name) => [name, /\.(fio|log)$/.test(name) ? "text" : statSync(join(folder, name)).size]);

/** Runs both tools, each in a folder of its own that holds `files`. */
export async function runBoth(args, files = {}, options = {}, theirFiles = files) {
  const [ourFolder, theirFolder] = [scratchFolder(), scratchFolder()];
  for (const [name, contents] of Object.entries(files)) writeFileSync(join(ourFolder, name), contents);
  for (const [name, contents] of Object.entries(theirFiles)) writeFileSync(join(theirFolder, name), contents);
  const [ours, theirs] = await Promise.all([benchJson(ourFolder, args, options), fioJson(theirFolder, args, options)]);
  expect(filesIn(ourFolder)).toEqual(filesIn(theirFolder));
  return { ours, theirs };
}
