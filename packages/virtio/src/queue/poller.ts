// One loop polls all of a thread's busy queues in rotation, so that none waits for another to fall idle.
import { setImmediate } from "node:timers";
import { soon, startTurn } from "@guestio/disk";

export interface PolledQueue {
  /** Does one batch of work, and says whether it found any. It does not throw. */
  poll(): boolean;
}

const polled = new Set<PolledQueue>();
let isRoundDue = false;

export function startPolling(queue: PolledQueue): void {
  polled.add(queue);
  if (isRoundDue) return;
  isRoundDue = true;
  soon(round);
}

export function stopPolling(queue: PolledQueue): void {
  polled.delete(queue);
}

function round(): void {
  let isBusy = false;
  for (const queue of polled) if (queue.poll()) isBusy = true;
  if (polled.size === 0) isRoundDue = false;
  else if (isBusy) soon(round);
  // What idle queues wait for may need the event loop: a disk's answer, or a driver on this thread.
  else setImmediate(roundInNewTurn);
}

function roundInNewTurn(): void {
  startTurn();
  round();
}
