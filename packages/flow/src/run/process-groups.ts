import { spawn } from "node:child_process";
import { mkdtempSync, readdirSync, readFileSync, rmSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { setTimeout as sleep } from "node:timers/promises";

/** How long a program has to end by itself after SIGTERM. */
const GRACE_SECONDS = 3;

/** Each line of its input lists the groups that are alive. The input ends when we do, even by SIGKILL. */
const WATCHDOG = `
while read -r line; do groups=$line; done
signal() { for group in $groups; do kill -s "$1" -- "-$group"; done; }
if [ -n "$groups" ]; then signal TERM; sleep ${GRACE_SECONDS}; signal KILL; fi
rm -rf -- "$1"`;

function signalGroup(group: number, signal: NodeJS.Signals | 0): boolean {
  try {
    return process.kill(-group, signal);
  } catch {
    return false;
  }
}

function isLiveMember(pid: string, group: number): boolean {
  try {
    const stat = readFileSync(`/proc/${pid}/stat`, "latin1");
    const [state, , processGroup] = stat.slice(stat.lastIndexOf(")") + 2).split(" ");
    return Number(processGroup) === group && state !== "Z";
  } catch {
    return false; // The process ended while it was being read.
  }
}

/** A signal also reaches zombies, which stay for good in a container whose first process reaps nothing. */
const isAlive = (group: number) =>
  signalGroup(group, 0) && readdirSync("/proc").some((name) => /^\d/.test(name) && isLiveMember(name, group));

/** The programs of a run. Each leads a process group, so that what it starts in turn ends with it. */
export class ProcessGroups {
  /** A private folder that lasts as long as the run. */
  readonly folder = mkdtempSync(join(tmpdir(), "guestio-flow-"));
  readonly #groups = new Set<number>();
  readonly #watchdog = spawn("/bin/sh", ["-c", WATCHDOG, "guestio-watchdog", this.folder], {
    detached: true,
    stdio: ["pipe", "ignore", "ignore"],
  });
  /** The id of a group that has ended can be reused by an unrelated process, so it is not kept for long. */
  readonly #sweeper = setInterval(() => {
    for (const group of this.#groups) this.forgetIfEnded(group);
  }, 1000).unref();
  #files = 0;

  constructor() {
    // Without its watchdog a run still ends its programs, unless it is killed.
    this.#watchdog.on("error", () => {}).stdin?.on("error", () => {});
  }

  newPath(): string {
    return join(this.folder, String(this.#files++));
  }

  add(group: number): void {
    this.#groups.add(group);
    this.#tellWatchdog();
  }

  forgetIfEnded(group: number): void {
    if (!signalGroup(group, 0)) this.#forget(group);
  }

  async end(group: number): Promise<void> {
    if (!this.#groups.has(group)) return;
    for (const signal of ["SIGTERM", "SIGKILL"] as const) {
      if (!signalGroup(group, signal)) break;
      const deadline = performance.now() + GRACE_SECONDS * 1000;
      while (isAlive(group) && performance.now() < deadline) await sleep(20);
    }
    this.#forget(group);
  }

  async close(): Promise<void> {
    await Promise.all([...this.#groups].map((group) => this.end(group)));
    clearInterval(this.#sweeper);
    this.#watchdog.stdin?.end();
    rmSync(this.folder, { recursive: true, force: true });
  }

  #forget(group: number): void {
    if (this.#groups.delete(group)) this.#tellWatchdog();
  }

  #tellWatchdog(): void {
    this.#watchdog.stdin?.write(`${[...this.#groups].join(" ")}\n`);
  }
}
