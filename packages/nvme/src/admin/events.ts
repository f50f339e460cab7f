// Section 5.2.
import type { StateReader } from "@guestio/errors";
import { refusal } from "../errors.ts";
import { LogId, Status } from "../protocol.ts";

export const MAX_EVENT_REQUESTS = 4;

/** Section 5.2.1: dword 0 of the completion, with an event's type, what happened, and the log page that tells more. */
const eventOf = (type: number, information: number, log: number) => type | (information << 8) | (log << 16);
const logOf = (event: number) => event >>> 16;

export const AsyncEvent = {
  invalidDoorbell: eventOf(0, 0, LogId.errors),
  invalidDoorbellValue: eventOf(0, 1, LogId.errors),
  temperature: eventOf(1, 1, LogId.health),
  namespaceChanged: eventOf(2, 0, LogId.changedNamespaces),
} as const;

const EVENTS: readonly number[] = Object.values(AsyncEvent);

/** The events that the driver has not heard of, and the requests that wait for one. Each type here has one log page. */
export class AsyncEvents {
  /** Section 5.14.1.4: the namespaces whose size has changed since that log was last read. */
  readonly changedNamespaces = new Set<number>();
  /** Command IDs, oldest first. */
  #requests: number[] = [];
  #pending = new Set<number>();
  /** Once an event is reported, its type is masked until the driver reads its log. */
  #maskedLogs = new Set<number>();

  addRequest(commandId: number): void {
    if (this.#requests.length === MAX_EVENT_REQUESTS) {
      throw refusal(Status.eventLimitExceeded, `${MAX_EVENT_REQUESTS} requests for events are waiting already`);
    }
    this.#requests.push(commandId);
  }

  /** Says whether there was such a request. */
  removeRequest(commandId: number): boolean {
    const index = this.#requests.indexOf(commandId);
    if (index >= 0) this.#requests.splice(index, 1);
    return index >= 0;
  }

  raise(event: number): void {
    this.#pending.add(event);
  }

  /** The next event that can be reported, and the request to answer with it. */
  take(): { commandId: number; event: number } | undefined {
    const [commandId] = this.#requests;
    const event = [...this.#pending].find((each) => !this.#maskedLogs.has(logOf(each)));
    if (commandId === undefined || event === undefined) return undefined;
    this.#requests.shift();
    this.#pending.delete(event);
    this.#maskedLogs.add(logOf(event));
    return { commandId, event };
  }

  /** The driver has read a log without asking to retain its events, and so knows all that they would tell. */
  clear(log: number): void {
    this.#maskedLogs.delete(log);
    for (const event of this.#pending) if (logOf(event) === log) this.#pending.delete(event);
    if (log === LogId.changedNamespaces) this.changedNamespaces.clear();
  }

  save(): object {
    return {
      requests: [...this.#requests],
      pending: [...this.#pending],
      maskedLogs: [...this.#maskedLogs],
      changedNamespaces: [...this.changedNamespaces],
    };
  }

  restore(saved: StateReader, namespaceIds: readonly number[]): void {
    const someOf = (key: string, known: readonly number[]) =>
      saved.list(key, 0, known.length, (list, index) => {
        const value = list.integer(index, 0xffff_ffff);
        if (known.includes(value)) return value;
        throw saved.error(`${key} cannot hold ${value}`);
      });
    this.#requests = saved.list("requests", 0, MAX_EVENT_REQUESTS, (list, index) => list.integer(index, 0xffff));
    this.#pending = new Set(someOf("pending", EVENTS));
    this.#maskedLogs = new Set(someOf("maskedLogs", EVENTS.map(logOf)));
    for (const id of someOf("changedNamespaces", namespaceIds)) this.changedNamespaces.add(id);
  }
}
