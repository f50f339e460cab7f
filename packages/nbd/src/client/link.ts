import type { MonotonicClock } from "@guestio/clock";
import { messageOf } from "@guestio/errors";
import { isDisconnection, NbdError } from "../errors.ts";
import type { CopyCounter } from "../transport/reader.ts";
import type { ClientConnection } from "./connection.ts";
import type { ClientRequest } from "./exchange.ts";
import type { ExportTerms } from "./handshake.ts";

export interface Timeouts {
  readonly timeoutMs: number;
  readonly reconnectMs: number;
}

/** Makes a connection, within `handshakeMs`. */
export type Dial = (handshakeMs: number, copies: CopyCounter) => Promise<ClientConnection>;

const FIRST_PAUSE_MS = 20;
const LONGEST_PAUSE_MS = 1000;
/** The last attempt to connect gets at least this long. */
const SHORTEST_ATTEMPT_MS = 1000;

/** The way to an export, over one connection after another. */
export class Link {
  /** Those of the first connection. Later ones must match, though their export may be larger. */
  terms: ExportTerms;
  readonly copies: CopyCounter;
  readonly #dial: Dial;
  readonly #clock: MonotonicClock;
  readonly #timeouts: Timeouts;
  #connection: ClientConnection;
  #attempt: Promise<void> | undefined;

  static async open(dial: Dial, timeouts: Timeouts, clock: MonotonicClock): Promise<Link> {
    const copies = { bytesBounced: 0 };
    return new Link(dial, timeouts, clock, copies, await dial(timeouts.timeoutMs, copies));
  }

  private constructor(
    dial: Dial,
    timeouts: Timeouts,
    clock: MonotonicClock,
    copies: CopyCounter,
    connection: ClientConnection,
  ) {
    this.terms = connection.terms;
    this.copies = copies;
    this.#dial = dial;
    this.#clock = clock;
    this.#timeouts = timeouts;
    this.#connection = connection;
  }

  /** The latest, which may have failed. */
  get connection(): ClientConnection {
    return this.#connection;
  }

  /** Takes up the size of the latest connection's export. From then on a smaller one is refused. */
  refreshSize(): void {
    this.terms = { ...this.terms, size: this.#connection.terms.size };
  }

  /** Sends a request, again if the server goes away, and gives the connection on which it succeeded. */
  send(request: ClientRequest): Promise<ClientConnection> {
    return this.#send(request, undefined);
  }

  /** As `send`, for a request that has lost its connection once already. */
  sendAgain(request: ClientRequest, cause: NbdError): Promise<ClientConnection> {
    return this.#send(request, cause);
  }

  close(): Promise<void> {
    return this.#connection.close();
  }

  async #send(request: ClientRequest, firstFailure: unknown): Promise<ClientConnection> {
    // Each request has its own deadline, so one that kills every server it reaches does not go round for ever.
    let deadline: number | undefined;
    let failure = firstFailure;
    let pauseMs = FIRST_PAUSE_MS;
    for (;;) {
      if (failure) {
        deadline ??= this.#clock.now() + this.#timeouts.reconnectMs;
        const leftMs = deadline - this.#clock.now();
        if (leftMs <= 0) throw this.#gaveUp(failure);
        await this.#clock.sleep(Math.min(pauseMs, leftMs));
        pauseMs = Math.min(2 * pauseMs, LONGEST_PAUSE_MS);
      }
      let isSent = false;
      try {
        if (!this.#connection.isAlive) {
          deadline ??= this.#clock.now() + this.#timeouts.reconnectMs;
          await this.#reconnect(deadline);
        }
        const connection = this.#connection;
        isSent = true;
        await connection.send(request);
        return connection;
      } catch (thrown) {
        // A server that is silent may yet carry the request out, so only one that is gone is asked again.
        if (isSent && !isDisconnection(thrown)) throw thrown;
        failure = thrown;
      }
    }
  }

  /** Requests share the attempt that is under way. */
  #reconnect(deadline: number): Promise<void> {
    this.#attempt ??= this.#connect(Math.max(deadline - this.#clock.now(), SHORTEST_ATTEMPT_MS)).finally(() => {
      this.#attempt = undefined;
    });
    return this.#attempt;
  }

  async #connect(withinMs: number): Promise<void> {
    const connection = await this.#dial(Math.min(withinMs, this.#timeouts.timeoutMs), this.copies);
    const difference = differenceOf(this.terms, connection.terms);
    if (difference === undefined) {
      this.#connection = connection;
      return;
    }
    await connection.close();
    throw new NbdError("NBD_REFUSED", `its export now has ${difference}`);
  }

  #gaveUp(cause: unknown): NbdError {
    const problem = `lost the server, and did not get it back within ${this.#timeouts.reconnectMs / 1000} s`;
    return new NbdError("NBD_DISCONNECTED", `${problem}: ${messageOf(cause)}`, { cause });
  }
}

/** Why an export cannot stand in for the one that was opened, if it cannot. */
function differenceOf(before: ExportTerms, now: ExportTerms): string | undefined {
  if (now.size < before.size) return `${now.size} bytes, not ${before.size}`;
  if (now.flags !== before.flags) return "other capabilities";
  if (now.limits.minimum > before.limits.minimum || now.limits.maximum < before.limits.maximum) {
    return "stricter block sizes";
  }
  if (now.allocationContext === undefined && before.allocationContext !== undefined) return "no block status";
  return undefined;
}
