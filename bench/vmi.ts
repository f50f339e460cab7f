import { execFileSync, spawnSync } from "node:child_process";
import { writeFileSync } from "node:fs";
import { join } from "node:path";
import { type Benchmark, type Comparison, interleave, itemAt } from "./support/compare.ts";
import { type Command, GUESTIO, inCheckout } from "./support/programs.ts";
import { scratchFolder } from "./support/scratch.ts";

const PROCESSES = 1000;
const [MAX_SECONDS, MAX_MEBIBYTES] = [3, 300];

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

interface KnownGuest {
  bootKnownGuest(options: object): Promise<{ monitor(line: string): Promise<string>; kill(): Promise<void> }>;
}

/** Unlike the peak in getrusage, the one in /proc does not start from the parent's. */
function peakMebibytes(args: readonly string[]): number {
  const report = `import fs from "node:fs"; process.on("exit", () => console.error(fs.readFileSync("/proc/self/status", "utf8")))`;
  const { stderr } = spawnSync(process.execPath, ["--import", `data:text/javascript,${report}`, ...args]);
  return Number(/VmHWM:\s*(\d+) kB/.exec(stderr.toString())?.[1]) / 1024;
}

/** The core of Debian 13's kernel, against reading that file once. It needs `scripts/fetch-vmi-kernel trixie`. */
async function listLinuxProcesses(): Promise<Comparison> {
  const { bootKnownGuest }: KnownGuest = await import(inCheckout("test/support/vmi/known-guest.ts"));
  const folder = scratchFolder();
  const [ram, core] = [join(folder, "ram"), join(folder, "core")];
  const guest = await bootKnownGuest({ folder, release: "trixie", ram, size: 2 ** 32, machine: "q35" });
  await guest.monitor(`dump-guest-memory ${core}`).finally(guest.kill);
  const [node, ...args] = [...GUESTIO, "vmi", "ps", core, "--json"];
  const comparison = await interleave(
    () => runsPerSecond(node, ...args),
    "dd of the core",
    () => runsPerSecond("dd", `if=${core}`, "of=/dev/null", "bs=1M", "status=none"),
  );
  const [seconds, mebibytes] = [1 / comparison.ours.median, peakMebibytes(args)];
  console.error(
    `vmi ps: ${seconds.toFixed(2)} s of ${MAX_SECONDS} allowed, ${mebibytes.toFixed(0)} MiB of ${MAX_MEBIBYTES}`,
  );
  if (!(seconds < MAX_SECONDS && mebibytes < MAX_MEBIBYTES)) throw new Error("vmi ps is over its budget");
  return comparison;
}

export const benchmarks: Benchmark[] = [
  { work: "vmi: ps --json, the core of a 4 GiB Linux", unit: "runs/s", measure: listLinuxProcesses },
  { work: `vmi: ps --json, ${PROCESSES} processes in a sparse 8 GiB`, unit: "runs/s", measure: listProcesses },
];
