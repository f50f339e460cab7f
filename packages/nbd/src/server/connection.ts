import type { Disk } from "@guestio/disk";
import { codeOf, messageOf } from "@guestio/errors";
import { isDisconnection, NbdError } from "../errors.ts";
import type { Channel } from "../transport/choose.ts";
import { type CopyCounter, SocketReader } from "../transport/reader.ts";
import type { StartTls, Transport } from "../transport/transport.ts";
import { SocketWriter } from "../transport/writer.ts";
import { Export } from "./export.ts";
import { ServerHandshake } from "./handshake.ts";
import { RequestMemory, ServerMemory } from "./request-memory.ts";
import { Transmission } from "./transmission.ts";

const HANDSHAKE_TIMEOUT_MS = 30_000;
/** How long a server that is closing waits for a client to take its last replies. */
const LAST_REPLIES_MS = 2000;
/** A client can make a failing disk fail as often as it likes. */
const MAX_LOGGED_DISK_ERRORS = 10;

/** One client, from its greeting until its socket is closed and the disk has finished its requests. */
export class ServerConnection {
  /** Never rejects. */
  readonly finished: Promise<void>;
  readonly #transport: Transport;
  readonly #input: SocketReader;
  readonly #memory: RequestMemory;
  readonly #log: (line: string) => void;
  #transmission: Transmission | undefined;
  #diskErrors = 0;
  /** How far the client had got at the last `dropIfStalled`, if it alone kept shared memory from coming back. */
  #stalledAt: string | undefined;

  constructor(
    { transport, startTls }: Channel,
    exports: readonly Export[],
    memory: RequestMemory,
    copies: CopyCounter,
    log: (line: string) => void,
  ) {
    this.#transport = transport;
    this.#input = new SocketReader(transport, copies);
    this.#memory = memory;
    this.#log = log;
    this.finished = this.#run(exports, startTls);
  }

  get isInHandshake(): boolean {
    return this.#transmission === undefined && !this.#transport.isClosed;
  }

  get isClosed(): boolean {
    return this.#transport.isClosed;
  }

  /** Whether the client has sent all that it ever will. It may be gone, or be waiting for its last replies. */
  get hasLeft(): boolean {
    return this.#transport.hasPeerEnded;
  }

  /** Drops a client that holds memory for which others wait, and has moved nothing since the last call. */
  dropIfStalled(): void {
    const isUpToClient = this.#memory.holdsShared && !this.#transmission?.isUsingDisk;
    const position = isUpToClient ? `${this.#memory.returned} ${this.#input.payloadLeft}` : undefined;
    if (isUpToClient && position === this.#stalledAt) this.drop("it has stalled, and others need its memory");
    this.#stalledAt = position;
  }

  /** Takes no more requests, and answers those that were begun. It waits for the disk however long that takes. */
  async drain(): Promise<void> {
    this.#input.stop(new NbdError("NBD_DISCONNECTED", "the server is closing"));
    let wasUsingDisk = this.#transmission?.isUsingDisk;
    const watchdog = setInterval(() => {
      if (!wasUsingDisk) this.drop("it does not read its replies");
      wasUsingDisk = this.#transmission?.isUsingDisk;
    }, LAST_REPLIES_MS);
    await this.finished;
    clearInterval(watchdog);
  }

  drop(reason: string): void {
    if (!this.#transport.isClosed) this.#log(`dropped, as ${reason}`);
    this.#transport.close();
  }

  async #run(exports: readonly Export[], startTls: StartTls | undefined): Promise<void> {
    const [input, output] = [this.#input, new SocketWriter(this.#transport)];
    // Requests still queued could otherwise land on top of what the client writes after it has connected again.
    const stopInput = () => input.stop(new NbdError("NBD_DISCONNECTED", "the connection is closed"));
    this.#transport.onClose = stopInput;
    const tooSlow = () => this.drop(`its handshake took more than ${HANDSHAKE_TIMEOUT_MS / 1000} s`);
    const deadline = setTimeout(tooSlow, HANDSHAKE_TIMEOUT_MS);
    try {
      const options = await new ServerHandshake(input, output, exports)
        .run(startTls)
        .finally(() => clearTimeout(deadline));
      if (!options) return;
      this.#transmission = new Transmission(input, output, options, this.#memory, (thrown) =>
        this.#logDiskError(thrown),
      );
      await this.#transmission.run();
    } catch (thrown) {
      // A failed TLS handshake has closed the socket already, and `drop` would not say why.
      if (codeOf(thrown) === "NBD_REFUSED") this.#log(`dropped, as ${messageOf(thrown)}`);
      else if (!isDisconnection(thrown)) this.drop(messageOf(thrown));
    } finally {
      this.#transport.close();
    }
  }

  #logDiskError(thrown: unknown): void {
    if (++this.#diskErrors > MAX_LOGGED_DISK_ERRORS) return;
    const isLast = this.#diskErrors === MAX_LOGGED_DISK_ERRORS;
    this.#log(`${messageOf(thrown)}${isLast ? " (no more disk errors are logged for this client)" : ""}`);
  }
}

/** A simulated connection ends too soon for its few pages to be worth giving back. */
class UntrimmedMemory extends ServerMemory {
  override async trim(): Promise<void> {}
}

/** Serves one client over a simulated connection, until that is closed and the disk has finished its requests. */
export function serveNbdOver(transport: Transport, disk: Disk, log: (line: string) => void): Promise<void> {
  const memory = new RequestMemory(new UntrimmedMemory(1, () => {}));
  return new ServerConnection({ transport }, [new Export("", disk)], memory, { bytesBounced: 0 }, log).finished;
}
