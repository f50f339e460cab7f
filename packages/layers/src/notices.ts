import { channel } from "node:diagnostics_channel";

/** A layer that does harm, or gives up, in silence says so here, as `{ message }`. The command prints these. */
const notices = channel("guestio:layers");

export function announce(message: () => string): void {
  if (notices.hasSubscribers) notices.publish({ message: message() });
}
