import { channel } from "node:diagnostics_channel";

/** How a disk on a cluster is doing. */
export interface DiskHealth {
  /** A stalled disk holds its requests until the cluster answers. A fenced one fails them, for good. */
  readonly state: "ok" | "stalled" | "fenced";
  /** What is wrong, for people. */
  readonly detail: string | undefined;
}

const STALL_SECONDS = 5;
export const FENCED = "it has been fenced: the cluster has blocklisted this client, or given its lock to another";

const notices = channel("guestio:health");

/** Knows how long the oldest request has waited, to the second, without reading the clock for any of them. */
export class HealthMonitor {
  readonly #name: string;
  readonly #timer: NodeJS.Timeout;
  /** The requests in flight, by the second in which they began, oldest first. */
  #generations: { inFlight: number; readonly second: number }[] = [];
  #current = { inFlight: 0, second: 0 };
  #waitedSeconds = 0;
  #isFenced = false;

  constructor(name: string) {
    this.#name = name;
    this.#timer = setInterval(() => this.#tick(), 1000).unref();
  }

  get isFenced(): boolean {
    return this.#isFenced;
  }

  get health(): DiskHealth {
    if (this.#isFenced) return { state: "fenced", detail: FENCED };
    if (this.#waitedSeconds < STALL_SECONDS) return { state: "ok", detail: undefined };
    return { state: "stalled", detail: `a request has waited ${this.#waitedSeconds} s for the cluster` };
  }

  /** Counts a request that begins. The caller takes 1 from `inFlight` when it ends. */
  begin(): { inFlight: number } {
    this.#current.inFlight++;
    return this.#current;
  }

  fence(): void {
    if (this.#isFenced) return;
    this.#isFenced = true;
    this.#announce();
  }

  close(): void {
    clearInterval(this.#timer);
  }

  #tick(): void {
    const before = this.health.state;
    this.#generations = [...this.#generations, this.#current].filter(({ inFlight }) => inFlight > 0);
    const { second } = this.#current;
    this.#waitedSeconds = second - (this.#generations[0]?.second ?? second);
    this.#current = { inFlight: 0, second: second + 1 };
    if (this.health.state !== before) this.#announce();
  }

  #announce(): void {
    const { state, detail = "the cluster answers again" } = this.health;
    notices.publish({ disk: this.#name, state, message: `${this.#name}: ${detail}` });
  }
}
