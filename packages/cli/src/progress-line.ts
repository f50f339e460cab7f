import { onProgressSignal } from "./progress-signal.ts";

const TERMINAL_MS = 200;
const EAGER_LOG_MS = 1000;
const LOG_MS = 5000;
const CLEAR_LINE = "\r\x1b[K";

/** Shows a changing line on standard error until the result is called: in place on a terminal, and else now and then. */
export function showLine(line: () => string, isEager = false): () => void {
  const { stderr } = process;
  // The cursor goes back to the start, so that after an interruption the shell's prompt replaces the line.
  const show = () => stderr.write(stderr.isTTY ? `${CLEAR_LINE}${line()}\r` : `${line()}\n`);
  const timer = setInterval(show, stderr.isTTY ? TERMINAL_MS : isEager ? EAGER_LOG_MS : LOG_MS);
  const stopListening = onProgressSignal(show);
  return () => {
    clearInterval(timer);
    stopListening();
    if (stderr.isTTY) stderr.write(CLEAR_LINE);
    else if (isEager) show();
  };
}
