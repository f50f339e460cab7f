// Node answers SIGUSR1 by opening its debugger on a TCP port, where any user of the host could run code as us.
// Here the signal asks for progress instead, as it does of `dd`.
import { note } from "./note.ts";

const reporters: (() => void)[] = [];
const reportTime = () => note(`running for ${Math.round(process.uptime())} s`);

/** Takes the signal from Node for the life of the process. */
export async function takeProgressSignal(): Promise<void> {
  process.on("SIGUSR1", () => (reporters.at(-1) ?? reportTime)());
  const wantsDebugger = [...process.execArgv, process.env.NODE_OPTIONS].join(" ").includes("--inspect");
  if (wantsDebugger || !process.features.inspector) return;
  // A signal that came while Node was starting has opened it already.
  const inspector = await import("node:inspector");
  if (inspector.url() !== undefined) inspector.close();
}

/** Has the signal call `report`, until the function that this gives is called. */
export function onProgressSignal(report: () => void): () => void {
  reporters.push(report);
  return () => void reporters.splice(reporters.indexOf(report), 1);
}
