import type { TargetReport } from "@guestio/fuzz";
import { createLogUpdate } from "log-update";
import { onProgressSignal } from "../progress-signal.ts";
import { table } from "./reports.ts";

const TERMINAL_MS = 250;
const LOG_MS = 5000;

/** Shows on standard error how far each target is: in place on a terminal, and else a line now and then. */
export function showProgress(): { update(reports: readonly TargetReport[]): void; stop(): void } {
  const { stderr } = process;
  const inPlace = stderr.isTTY ? createLogUpdate(stderr, { showCursor: true }) : undefined;
  const started = performance.now();
  let latest: readonly TargetReport[] = [];
  function show(): void {
    const cases = latest.reduce((sum, report) => sum + report.cases, 0);
    const failed = latest.filter(({ failure }) => failure).length;
    const line = `${Math.round((performance.now() - started) / 1000)} s, ${cases} cases, ${failed} failed`;
    if (inPlace) inPlace(`${table(latest, "running")}\n${line}`);
    else stderr.write(`${line}\n`);
  }
  const timer = setInterval(show, inPlace ? TERMINAL_MS : LOG_MS);
  const stopListening = onProgressSignal(show);
  return {
    update(reports) {
      latest = reports;
    },
    stop() {
      clearInterval(timer);
      stopListening();
      inPlace?.clear();
    },
  };
}
