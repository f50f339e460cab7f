import { once } from "node:events";
import { connect } from "node:net";
import { type Completion, promiseOf } from "@guestio/disk";
import { NbdError } from "../errors.ts";
import { Command, HeaderSize } from "../protocol.ts";
import { type Channel, channelOver } from "../transport/choose.ts";
import { type CopyCounter, LONG_PAYLOAD, SocketReader } from "../transport/reader.ts";
import type { Secure } from "../transport/stream.ts";
import { broken, type Transport } from "../transport/transport.ts";
import { SocketWriter } from "../transport/writer.ts";
import type { NbdLocation } from "../uri.ts";
import { type ClientRequest, Exchange, encodeRequest } from "./exchange.ts";
import { ClientHandshake, type ExportTerms } from "./handshake.ts";
import { ReplyReader } from "./replies.ts";

const GOODBYE: ClientRequest = { command: Command.disconnect, flags: 0, offset: 0, length: 0 };
/** A server hangs up once it has closed its disk, so the next user finds it free. One that does not is left. */
const GOODBYE_MS = 1000;
/** How often in one timeout the oldest request is looked at, and so how late a timeout can be. */
const CHECKS_PER_TIMEOUT = 4;

const isLongRead = ({ command, length }: ClientRequest) => command === Command.read && length >= LONG_PAYLOAD;

const timedOut = (what: string, ms: number) =>
  new NbdError("NBD_TIMEOUT", `the server did not ${what} within ${Math.round(ms) / 1000} s`);

/** One socket to a server, with any number of requests in flight. Once it has failed it stays so. */
export class ClientConnection {
  readonly terms: ExportTerms;
  readonly #transport: Transport;
  readonly #input: SocketReader;
  readonly #output: SocketWriter;
  readonly #timeoutMs: number;
  /** By cookie, oldest first. */
  readonly #pending = new Map<number, Exchange>();
  readonly #spareExchanges: Exchange[] = [];
  readonly #ended: Promise<void>;
  #lastCookie = 0;
  #longReads = 0;
  #watchdog: NodeJS.Timeout | undefined;
  #failure: unknown;

  /** Connects within `handshakeMs`. After that, the oldest request may wait for `timeoutMs`. */
  static async open(
    { address, exportName }: NbdLocation,
    handshakeMs: number,
    timeoutMs: number,
    copies: CopyCounter,
    secure?: Secure,
  ) {
    const socket = connect({ ...address, noDelay: true }).pause();
    let transport: Transport | undefined;
    let lateness: NbdError | undefined;
    const deadline = setTimeout(() => {
      lateness = timedOut("finish its handshake", handshakeMs);
      if (transport) transport.close();
      else socket.destroy(lateness);
    }, handshakeMs);
    try {
      await once(socket, "connect").catch((cause) => Promise.reject(broken(cause)));
      const channel = channelOver(socket, secure);
      transport = channel.transport;
      return await ClientConnection.over(channel, exportName, timeoutMs, copies);
    } catch (thrown) {
      transport?.close();
      throw lateness ?? thrown;
    } finally {
      clearTimeout(deadline);
    }
  }

  /** Shakes hands over a transport that is connected. */
  static async over({ transport, startTls }: Channel, exportName: string, timeoutMs: number, copies: CopyCounter) {
    const [input, output] = [new SocketReader(transport, copies), new SocketWriter(transport)];
    const terms = await new ClientHandshake(input, output, exportName).run(startTls);
    return new ClientConnection(transport, input, output, terms, timeoutMs);
  }

  private constructor(
    transport: Transport,
    input: SocketReader,
    output: SocketWriter,
    terms: ExportTerms,
    timeoutMs: number,
  ) {
    this.terms = terms;
    this.#transport = transport;
    this.#input = input;
    this.#output = output;
    this.#timeoutMs = timeoutMs;
    transport.keepAlive(false);
    this.#ended = this.#receiveReplies();
  }

  get isAlive(): boolean {
    return this.#failure === undefined;
  }

  /** `request` must not change until `completion` has ended. */
  start(request: ClientRequest, completion: Completion): void {
    if (this.#failure) {
      completion.reject(this.#failure);
      return;
    }
    const exchange = this.#spareExchanges.pop() ?? new Exchange(this.#trySettle);
    exchange.begin(request, ++this.#lastCookie, completion);
    // Only a connection with work to do keeps the process alive.
    if (this.#pending.size === 0) this.#transport.keepAlive(true);
    this.#pending.set(exchange.cookie, exchange);
    this.#countLongReads(isLongRead(request) ? 1 : 0);
    this.#watchdog ??= this.#watchOldest();
    this.#output.send(exchange);
  }

  send(request: ClientRequest): Promise<void> {
    return promiseOf((completion) => this.start(request, completion));
  }

  /** For a connection with nothing in flight. */
  async close(): Promise<void> {
    const deadline = setTimeout(() => this.#transport.close(), GOODBYE_MS);
    const goodbye = new DataView(new ArrayBuffer(HeaderSize.request));
    encodeRequest(GOODBYE, 0, goodbye);
    await this.#output.sendAndWait(new Uint8Array(goodbye.buffer));
    this.#transport.end();
    await this.#ended;
    clearTimeout(deadline);
  }

  /** Only this marks requests as answered, so none settles while its buffers are being filled. */
  async #receiveReplies(): Promise<void> {
    const onAnswered = (exchange: Exchange) => {
      exchange.isAnswered = true;
      this.#trySettle(exchange);
    };
    try {
      await new ReplyReader(this.#input, this.#pending, this.terms.allocationContext, onAnswered).run();
    } catch (thrown) {
      this.#failure = thrown;
    }
    clearInterval(this.#watchdog);
    for (const exchange of this.#pending.values()) exchange.failure ??= this.#failure;
    this.#transport.close();
    for (const exchange of this.#pending.values()) onAnswered(exchange);
  }

  readonly #trySettle = (exchange: Exchange): void => {
    if (!exchange.isSent || !exchange.isAnswered) return;
    this.#pending.delete(exchange.cookie);
    this.#countLongReads(isLongRead(exchange.request) ? -1 : 0);
    this.#spareExchanges.push(exchange);
    exchange.settle();
    if (this.#pending.size === 0) this.#transport.keepAlive(false);
  };

  /** While a long read is in flight any header may be that of its data, which is not to be copied. */
  #countLongReads(change: number): void {
    this.#longReads += change;
    this.#input.readsAhead = this.#longReads === 0;
  }

  /** Time counts from when a request becomes the oldest, so that a deep queue on a slow link is no timeout. */
  #watchOldest(): NodeJS.Timeout {
    let watched: number | undefined;
    let checks = 0;
    const check = () => {
      const [oldest] = this.#pending.keys();
      checks = oldest === watched ? checks + 1 : 0;
      watched = oldest;
      if (oldest === undefined) {
        clearInterval(this.#watchdog);
        this.#watchdog = undefined;
      } else if (checks >= CHECKS_PER_TIMEOUT) {
        this.#input.stop(timedOut("answer", this.#timeoutMs));
      }
    };
    return setInterval(check, this.#timeoutMs / CHECKS_PER_TIMEOUT).unref();
  }
}
