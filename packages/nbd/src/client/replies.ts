import { hex } from "@guestio/errors";
import { NbdError, protocolError, quoted } from "../errors.ts";
import { PayloadReader } from "../payload.ts";
import {
  Chunk,
  chunkHeader,
  Errno,
  ExtentFlag,
  extentDescriptor,
  holeChunk,
  isErrorChunk,
  LAST_CHUNK,
  MAX_OPTION_LENGTH,
  MAX_PAYLOAD,
  Magic,
  simpleReply,
} from "../protocol.ts";
import type { SocketReader } from "../socket-reader.ts";
import type { Exchange } from "./exchange.ts";

/** Of a longer list, the rest is skipped and asked for again. */
const MAX_EXTENTS = 8192;
const OFFSET_SIZE = 8;
const CONTEXT_ID_SIZE = 4;

/** Reads replies into the requests that wait for them. Whatever it throws ends the connection. */
export class ReplyReader {
  readonly #input: SocketReader;
  readonly #pending: ReadonlyMap<bigint, Exchange>;
  readonly #allocationContext: number | undefined;

  constructor(input: SocketReader, pending: ReadonlyMap<bigint, Exchange>, allocationContext: number | undefined) {
    this.#input = input;
    this.#pending = pending;
    this.#allocationContext = allocationContext;
  }

  /** Reads until a request has its whole reply, and gives its cookie. */
  async next(): Promise<bigint> {
    const input = this.#input;
    for (;;) {
      // Both kinds of reply have their magic and cookie in the same place.
      const start = input.take(simpleReply.size) ?? (await input.read(simpleReply.size));
      const { magic, error, cookie } = simpleReply.decode(start);
      if (magic !== Magic.simpleReply && magic !== Magic.chunk)
        throw protocolError(`a reply starts with ${hex(magic)}`);
      const exchange = this.#pending.get(cookie);
      if (!exchange || exchange.isAnswered)
        throw protocolError(`the server answered request ${cookie}, which is not in flight`);

      if (magic === Magic.chunk) {
        const rest = chunkHeader.size - simpleReply.size;
        const { flags, type, length } = chunkHeader.decode(
          Buffer.concat([start, input.take(rest) ?? (await input.read(rest))]),
        );
        await this.#readChunk(exchange, type, length);
        if (!(flags & LAST_CHUNK)) continue;
      } else if (error !== 0) {
        exchange.failure ??= serverError(error, "");
      } else if (exchange.request.into) {
        await this.#readData(exchange, exchange.request.offset, exchange.request.length);
      }
      exchange.checkComplete();
      exchange.isAnswered = true;
      return cookie;
    }
  }

  async #readChunk(exchange: Exchange, type: number, length: number): Promise<void> {
    const input = this.#input;
    if (type === Chunk.data && length > OFFSET_SIZE) {
      const offset = new PayloadReader(input.take(OFFSET_SIZE) ?? (await input.read(OFFSET_SIZE))).u64();
      await this.#readData(exchange, offset, length - OFFSET_SIZE);
    } else if (type === Chunk.hole && length === holeChunk.size) {
      const hole = holeChunk.decode(await input.read(length));
      const buffers = exchange.claim(hole.offset, hole.length);
      exchange.deliver(() => buffers.fillAt(0, 0));
    } else if (type === Chunk.blockStatus && length % extentDescriptor.size === CONTEXT_ID_SIZE) {
      await this.#readExtents(exchange, length);
    } else if (isErrorChunk(type) && length <= MAX_OPTION_LENGTH) {
      const payload = new PayloadReader(await input.read(length));
      const [error, message] = [payload.u32(), payload.bytes(payload.u16()).toString()];
      exchange.failure ??= serverError(error, message);
    } else if (type !== Chunk.none || length !== 0) {
      throw protocolError(`the server sent a chunk of type ${type} and ${length} bytes`);
    }
  }

  #readData(exchange: Exchange, offset: bigint | number, length: number): Promise<void> {
    const buffers = exchange.claim(offset, length);
    return this.#input.consume(length, (done, part) => exchange.deliver(() => buffers.writeAt(done, part)));
  }

  async #readExtents({ request: { runs } }: Exchange, length: number): Promise<void> {
    if (runs?.length !== 0) throw protocolError("the server sent block status that was not asked for");
    if (length > MAX_PAYLOAD) throw protocolError(`block status of ${length} bytes exceeds ${MAX_PAYLOAD}`);
    const kept = Math.min(length, CONTEXT_ID_SIZE + MAX_EXTENTS * extentDescriptor.size);
    const payload = new PayloadReader(await this.#input.read(kept));
    await this.#input.skip(length - kept);
    if (payload.u32() !== this.#allocationContext) throw protocolError("the server sent an unknown metadata context");
    while (payload.remaining > 0) {
      const { length, flags } = extentDescriptor.decode(payload.bytes(extentDescriptor.size));
      if (length === 0) throw protocolError("the server sent an empty extent");
      runs.push({ length, allocated: !(flags & ExtentFlag.hole), zero: (flags & ExtentFlag.zero) !== 0 });
    }
  }
}

/** Shaped like one of Node's system errors, which `Disk` knows how to sort. */
function serverError(error: number, message: string): Error {
  // A server that says so waits for its clients to leave.
  if (error === Errno.ESHUTDOWN) throw new NbdError("NBD_DISCONNECTED", "the server is shutting down");
  const code = Object.entries(Errno).find(([, value]) => value === error)?.[0] ?? `error ${error}`;
  return Object.assign(new Error(`the server reports ${code}${message && `: ${quoted(message)}`}`), { code });
}
