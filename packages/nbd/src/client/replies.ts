import { hex } from "@guestio/errors";
import { NbdError, protocolError, quoted } from "../errors.ts";
import { PayloadReader } from "../payload.ts";
import {
  Chunk,
  ChunkAt,
  Errno,
  ExtentFlag,
  extentDescriptor,
  getU64,
  HeaderSize,
  holeChunk,
  isErrorChunk,
  LAST_CHUNK,
  MAX_OPTION_LENGTH,
  MAX_PAYLOAD,
  Magic,
  ReplyAt,
} from "../protocol.ts";
import type { SocketReader, Step } from "../transport/reader.ts";
import type { Exchange } from "./exchange.ts";

/** Of a longer list, the rest is skipped and asked for again. */
const MAX_EXTENTS = 8192;
const OFFSET_SIZE = 8;
const CONTEXT_ID_SIZE = 4;

/** Reads replies into the requests that wait for them. Whatever it throws ends the connection. */
export class ReplyReader {
  readonly #input: SocketReader;
  readonly #pending: ReadonlyMap<number, Exchange>;
  readonly #allocationContext: number | undefined;
  readonly #onAnswered: (exchange: Exchange) => void;
  /** The read whose data is arriving. */
  #receiving: Exchange | undefined;
  /** Whether the part at hand ends its reply. */
  #isLastPart = false;

  constructor(
    input: SocketReader,
    pending: ReadonlyMap<number, Exchange>,
    allocationContext: number | undefined,
    onAnswered: (exchange: Exchange) => void,
  ) {
    this.#input = input;
    this.#pending = pending;
    this.#allocationContext = allocationContext;
    this.#onAnswered = onAnswered;
  }

  /** Rejects with the reason why the connection has ended. */
  run(): Promise<void> {
    return this.#input.run(() => (this.#receiving ? this.#receiveData(this.#receiving) : this.#receiveHeader()));
  }

  #receiveHeader(): Step {
    const input = this.#input;
    if (!input.has(HeaderSize.simpleReply)) return "needsInput";
    const { view, position } = input;
    const magic = view.getUint32(position + ReplyAt.magic);
    if (magic !== Magic.simpleReply && magic !== Magic.chunk) throw protocolError(`a reply starts with ${hex(magic)}`);
    const exchange = this.#pending.get(getU64(view, position + ReplyAt.cookie));
    if (!exchange || exchange.isAnswered) {
      const cookie = view.getBigUint64(position + ReplyAt.cookie);
      throw protocolError(`the server answered request ${cookie}, which is not in flight`);
    }
    if (magic === Magic.chunk) return this.#receiveChunk(exchange);

    const error = view.getUint32(position + ReplyAt.error);
    input.pass(HeaderSize.simpleReply);
    this.#isLastPart = true;
    const { into, offset, length } = exchange.request;
    if (error !== 0) exchange.failure ??= serverError(error, "");
    if (error === 0 && into) this.#beginData(exchange, offset, length);
    else this.#endPart(exchange);
    return "again";
  }

  #receiveChunk(exchange: Exchange): Step {
    const input = this.#input;
    const { view } = input;
    if (!input.has(HeaderSize.chunk)) return "needsInput";
    const type = view.getUint16(input.position + ChunkAt.type);
    const length = view.getUint32(input.position + ChunkAt.length);
    this.#isLastPart = (view.getUint16(input.position + ChunkAt.flags) & LAST_CHUNK) !== 0;
    if (type === Chunk.data && length > OFFSET_SIZE) {
      if (!input.has(HeaderSize.dataChunk)) return "needsInput";
      this.#beginData(exchange, getU64(view, input.position + ChunkAt.offset), length - OFFSET_SIZE);
      input.pass(HeaderSize.dataChunk);
      return "again";
    }
    input.pass(HeaderSize.chunk);
    if (type !== Chunk.none || length !== 0) return this.#readOtherChunk(exchange, type, length);
    this.#endPart(exchange);
    return "again";
  }

  #beginData(exchange: Exchange, offset: number, length: number): void {
    this.#input.beginPayload(length, exchange.claim(offset, length));
    this.#receiving = exchange;
  }

  #receiveData(exchange: Exchange): Step {
    const input = this.#input;
    if (!input.continuePayload()) return "needsInput";
    if (input.payloadLeft > 0) return "again";
    this.#receiving = undefined;
    exchange.failure ??= input.payloadFailure;
    this.#endPart(exchange);
    return "again";
  }

  #endPart(exchange: Exchange): void {
    if (!this.#isLastPart) return;
    exchange.checkComplete();
    this.#onAnswered(exchange);
  }

  async #readOtherChunk(exchange: Exchange, type: number, length: number): Promise<void> {
    const input = this.#input;
    if (type === Chunk.hole && length === holeChunk.size) {
      const hole = holeChunk.decode(await input.read(length));
      const buffers = exchange.claim(Number(hole.offset), hole.length);
      try {
        buffers.fillAt(0, 0);
      } catch (thrown) {
        // Buffers that cannot be written fail their request alone.
        exchange.failure ??= thrown;
      }
    } else if (type === Chunk.blockStatus && length % extentDescriptor.size === CONTEXT_ID_SIZE) {
      await this.#readExtents(exchange, length);
    } else if (isErrorChunk(type) && length <= MAX_OPTION_LENGTH) {
      const payload = new PayloadReader(await input.read(length));
      const [error, message] = [payload.u32(), payload.bytes(payload.u16()).toString()];
      exchange.failure ??= serverError(error, message);
    } else {
      throw protocolError(`the server sent a chunk of type ${type} and ${length} bytes`);
    }
    this.#endPart(exchange);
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
