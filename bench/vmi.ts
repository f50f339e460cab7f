import { execFileSync } from "node:child_process";
import { writeFileSync } from "node:fs";
import { join } from "node:path";
import { type Benchmark, type Comparison, interleave, itemAt } from "./support/compare.ts";
import { type Command, GUESTIO, inCheckout } from "./support/programs.ts";
import { scratchFolder } from "./support/scratch.ts";

const PROCESSES = 1000;

/** What is used of the tests' builder of Windows images. It has no types, so it is imported at run time. */
interface TestSupport {
  readonly TABLES: readonly { name: string; version: number; path?: string; load(): unknown }[];
  saveBusyImage(path: string, table: unknown, version: number, processes: number): string;
}

const testSupport = <Name extends keyof TestSupport>(file: string): Promise<Pick<TestSupport, Name>> =>
  import(inCheckout(`packages/vmi/test/support/${file}`));

function runsPerSecond(...[program, ...args]: Command): number {
  const start = performance.now();
  execFileSync(program, args, { maxBuffer: 2 ** 26 });
  return 1000 / (performance.now() - start);
}

/** The whole command, against the least that any program in Node must do before it can read the image. */
async function listProcesses(): Promise<Comparison> {
  const { TABLES } = await testSupport<"TABLES">("tables.ts");
  const { saveBusyImage } = await testSupport<"saveBusyImage">("windows-builder.ts");
  const folder = scratchFolder();
  // The last table is that of Windows 11, where the samples are present.
  const { name, version, load, path } = itemAt(TABLES, -1);
  const table = load();
  const profile = path ?? join(folder, "profile.json");
  if (path === undefined) writeFileSync(profile, JSON.stringify(table));
  const image = saveBusyImage(join(folder, "image"), table, version, PROCESSES);
  const parse = `JSON.parse(child_process.execFileSync("xz", ["-dcf", process.argv[1]], { maxBuffer: 2 ** 26 }))`;
  return interleave(
    () => runsPerSecond(...GUESTIO, "vmi", "ps", image, "--profile", profile, "--json"),
    `Node that only parses ${name}`,
    () => runsPerSecond(process.execPath, "--eval", parse, profile),
  );
}

export const benchmarks: Benchmark[] = [
  { work: `vmi: ps --json, ${PROCESSES} processes in a sparse 8 GiB`, unit: "runs/s", measure: listProcesses },
];
