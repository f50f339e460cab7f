import { getEnvironmentData, setEnvironmentData } from "node:worker_threads";
import { codeOf, didYouMean, invalidArgument, messageOf } from "@guestio/errors";
import { addonProblem, Ring } from "@guestio/native";
import { DiskError } from "../../../errors.ts";
import { AdaptiveEngine } from "./adaptive.ts";
import { ENGINE_NAMES, type Engine, type EngineName } from "./engine.ts";
import { MmapEngine } from "./mmap.ts";
import { SyncEngine } from "./sync.ts";
import { ThreadEngine } from "./threads.ts";
import { UringEngine } from "./uring.ts";

/** Smaller rings fit a low limit on locked memory. */
const RING_CAPACITIES = [1024, 128, 16];
/** Workers inherit this key, so that they do not repeat the note. */
const FALLBACK_NOTED = "guestio:fallback-noted";

const CAUSES: Readonly<Record<string, string>> = {
  EPERM: "it is forbidden, by a container's seccomp filter (Docker's default) or by kernel.io_uring_disabled",
  EACCES: "it is forbidden by a security policy",
  ENOMEM: "the limit on locked memory is too low (see `ulimit -l`)",
  ENOSYS: "the kernel lacks it or a filter hides it (it takes 64-bit Linux 5.6 or later)",
};

let uring: UringEngine | undefined;
let sync: SyncEngine | undefined;

function syncEngine(): SyncEngine {
  sync ??= new SyncEngine();
  return sync;
}

function openRing(): Ring | string {
  let problem = addonProblem();
  if (problem !== undefined) return problem;
  for (const capacity of RING_CAPACITIES) {
    try {
      return new Ring(capacity);
    } catch (error) {
      const code = codeOf(error) ?? "";
      problem = code in CAUSES ? `${CAUSES[code]} (${code})` : messageOf(error);
      if (code !== "ENOMEM") break;
    }
  }
  return problem ?? "";
}

/** Why this thread cannot use io_uring, or undefined if it can. */
export function uringProblem(): string | undefined {
  if (uring) return uring.problem;
  const ring = openRing();
  if (typeof ring === "string") return ring;
  uring = new UringEngine(ring);
  return undefined;
}

export function checkEngineName(name: string | undefined): void {
  if (name === undefined || ENGINE_NAMES.includes(name as EngineName)) return;
  const hint = didYouMean(String(name), ENGINE_NAMES) || ` (there are ${ENGINE_NAMES.join(", ")})`;
  throw invalidArgument(`there is no engine "${name}"${hint}`);
}

/** The engine of that name, or else the best that runs here. */
export function chooseEngine(name: EngineName | undefined): Engine {
  checkEngineName(name);
  if (name === "sync") return syncEngine();
  if (name === "mmap") return new MmapEngine(syncEngine());
  // Each file has an adaptive engine of its own, as one slow device says nothing of another.
  if (name === "adaptive") return new AdaptiveEngine(syncEngine(), chooseEngine(undefined));
  if (name !== "threads") {
    const problem = uringProblem();
    if (uring && problem === undefined) return uring;
    if (name === "io_uring") throw new DiskError("DISK_UNSUPPORTED", `cannot use io_uring: ${problem}`);
    if (!getEnvironmentData(FALLBACK_NOTED))
      console.error(`guestio: using the threads engine, not io_uring: ${problem}`);
    setEnvironmentData(FALLBACK_NOTED, true);
  }
  return new ThreadEngine();
}
