import { formatBytes } from "@guestio/source";
import { onProgressSignal } from "../progress-signal.ts";

const TERMINAL_MS = 200;
const LOG_MS = 5000;
const CLEAR_LINE = "\r\x1b[K";

/** Shows on standard error how much of `total` bytes is done: in place on a terminal, and else a line now and then. */
export function showProgress(total: number): { update(done: number): void; stop(): void } {
  const { stderr } = process;
  const started = performance.now();
  let done = 0;
  const show = () => {
    const rate = Math.round(done / ((performance.now() - started) / 1000));
    const percent = total === 0 ? 100 : Math.floor((done / total) * 100);
    const line = `${percent}%  ${formatBytes(done)} of ${formatBytes(total)}  ${formatBytes(rate)}/s`;
    // The cursor goes back to the start, so that after an interruption the shell's prompt replaces the line.
    stderr.write(stderr.isTTY ? `${CLEAR_LINE}${line}\r` : `${line}\n`);
  };
  const timer = setInterval(show, stderr.isTTY ? TERMINAL_MS : LOG_MS);
  const stopListening = onProgressSignal(show);
  return {
    update(bytes) {
      done = bytes;
    },
    stop() {
      clearInterval(timer);
      stopListening();
      if (stderr.isTTY) stderr.write(CLEAR_LINE);
    },
  };
}
