import { subscribe } from "node:diagnostics_channel";
import { printable } from "@guestio/errors";
import { note } from "./note.ts";

/** A rule can strike a million times a second. */
const MOST_IN_A_MINUTE = 20;
const MINUTE_MS = 60_000;

/** Prints what the layers `volatile`, `faults` and `cache` say that they did, and how a cluster is doing. */
export function printLayerNotices(): void {
  subscribe("guestio:health", (notice) => note(printable((notice as { message: string }).message)));
  let [count, minuteStart] = [0, performance.now()];
  subscribe("guestio:layers", (notice) => {
    if (performance.now() - minuteStart > MINUTE_MS) [count, minuteStart] = [0, performance.now()];
    count++;
    if (count <= MOST_IN_A_MINUTE) note(printable((notice as { message: string }).message));
    else if (count === MOST_IN_A_MINUTE + 1) note("the layers have more to tell, which is not listed for a minute");
  });
}
