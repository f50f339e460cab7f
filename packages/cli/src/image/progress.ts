import { formatBytes } from "@guestio/source";
import { showLine } from "../progress-line.ts";

function formatSeconds(seconds: number): string {
  if (seconds < 120) return `${Math.ceil(seconds)} s`;
  return seconds < 7200 ? `${Math.round(seconds / 60)} min` : `${(seconds / 3600).toFixed(1)} h`;
}

function progressLine(done: number, total: number | undefined, seconds: number): string {
  const rate = `${formatBytes(Math.round(done / seconds))}/s`;
  if (total === undefined) return `${formatBytes(done)}  ${rate}`;
  const percent = total === 0 ? 100 : Math.floor((done / total) * 100);
  const left = done > 0 && done < total ? `  ${formatSeconds((seconds * (total - done)) / done)} left` : "";
  return `${percent}%  ${formatBytes(done)} of ${formatBytes(total)}  ${rate}${left}`;
}

/** Shows on standard error how much is done: in place on a terminal, and else a line now and then. */
export function showProgress(isEager: boolean): {
  update(done: number, total: number | undefined): void;
  stop(): void;
} {
  let started = performance.now();
  let state: { done: number; total: number | undefined } = { done: 0, total: undefined };
  const line = () => progressLine(state.done, state.total, (performance.now() - started) / 1000);
  return {
    update(done, total) {
      // A second step has begun, as when an image has been unpacked and is now converted.
      if (state.done > 0 && total !== state.total) started = performance.now();
      state = { done, total };
    },
    stop: showLine(line, isEager),
  };
}
