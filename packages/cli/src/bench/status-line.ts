import { printable } from "@guestio/errors";
import { type CommandLine, formatBandwidth, formatCount, type Progress } from "@guestio/workload";
import type { createLogUpdate } from "log-update";

const BAR_WIDTH = 20;
const DEFAULT_LINE_MS = 1000;

type LiveLine = ReturnType<typeof createLogUpdate>;

interface Sample extends Progress {
  readonly label: string;
  readonly time: number;
}

/** Progress on standard error: one line that changes on a terminal, and elsewhere lines only if they are asked for. */
export class StatusLine {
  readonly #live: LiveLine | undefined;
  readonly #lineMs: number | undefined;
  #latestLine = "no job has started yet";
  #first: Sample | undefined;
  #last: Sample | undefined;
  #lineAt = performance.now();

  private constructor({ eta, etaNewlineMs }: CommandLine, live: LiveLine | undefined) {
    this.#live = live;
    if (live) this.#lineMs = etaNewlineMs;
    else if (eta === "always") this.#lineMs = etaNewlineMs ?? DEFAULT_LINE_MS;
  }

  static async open(command: CommandLine): Promise<StatusLine> {
    if (command.eta === "never" || !process.stderr.isTTY) return new StatusLine(command, undefined);
    // It takes longer to load than all the rest of the command.
    const { createLogUpdate } = await import("log-update");
    // Hiding the cursor would take a signal handler of its own to bring it back.
    return new StatusLine(command, createLogUpdate(process.stderr, { showCursor: true }));
  }

  update(label: string, progress: Progress): void {
    const sample = { ...progress, label, time: performance.now() };
    const last = this.#last;
    this.#last = sample;
    const isNewRun = last?.label !== label || last.requests > sample.requests;
    if (isNewRun) this.#first = sample;
    const line = printable(
      isNewRun ? headOf(sample) : `${headOf(sample)}  ${ratesOf(this.#first ?? last, last, sample)}`,
    );
    if (this.#lineMs !== undefined && sample.time - this.#lineAt >= this.#lineMs) {
      this.#lineAt = sample.time;
      this.print(line);
    }
    this.#latestLine = line;
    this.#live?.(line);
  }

  printLatest(): void {
    this.print(this.#latestLine);
  }

  /** A line that stays. */
  print(line: string): void {
    this.clear();
    console.error(printable(line));
  }

  clear(): void {
    this.#live?.clear();
  }
}

function headOf({ label, done }: Sample): string {
  const bar = "#".repeat(Math.round(done * BAR_WIDTH)).padEnd(BAR_WIDTH, "-");
  return `${label} [${bar}] ${Math.floor(done * 100)}%`;
}

function ratesOf(first: Sample, last: Sample, now: Sample): string {
  const perSecond = (field: "requests" | "bytes") => (1000 * (now[field] - last[field])) / (now.time - last.time);
  const secondsLeft = ((1 - now.done) * (now.time - first.time)) / (now.done - first.done) / 1000;
  const left = secondsLeft >= 0 && Number.isFinite(secondsLeft) ? `  ${Math.ceil(secondsLeft)} s left` : "";
  return `${formatCount(perSecond("requests"))} IOPS  ${formatBandwidth(perSecond("bytes"))}${left}`;
}
