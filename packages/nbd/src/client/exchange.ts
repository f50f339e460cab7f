import type { Completion, ExtentsRequest } from "@guestio/disk";
import type { Piece, RequestBuffers } from "@guestio/guestmem";
import { protocolError } from "../errors.ts";
import { HeaderSize, Magic, RequestAt, setU64 } from "../protocol.ts";
import { NO_PIECES, pieceOf } from "../transport/pieces.ts";
import type { Message } from "../transport/writer.ts";
import { Coverage } from "./coverage.ts";

/** A request as it goes on the wire. */
export interface ClientRequest {
  readonly command: number;
  readonly flags: number;
  readonly offset: number;
  readonly length: number;
  /** What a write sends. */
  readonly payload?: readonly Piece[] | undefined;
  /** Where a read's data goes. */
  readonly into?: RequestBuffers | undefined;
  /** Where block status goes. */
  readonly runs?: ExtentsRequest["runs"];
}

export function encodeRequest({ command, flags, offset, length }: ClientRequest, cookie: number, into: DataView): void {
  into.setUint32(RequestAt.magic, Magic.request);
  into.setUint16(RequestAt.flags, flags);
  into.setUint16(RequestAt.command, command);
  setU64(into, RequestAt.cookie, cookie);
  setU64(into, RequestAt.offset, offset);
  into.setUint32(RequestAt.length, length);
}

const NO_REQUEST: ClientRequest = { command: 0, flags: 0, offset: 0, length: 0 };

/** One request on one connection, until it has been both sent and answered. The record then serves the next. */
export class Exchange implements Message {
  request = NO_REQUEST;
  cookie = 0;
  /** The first error that the server reported. More chunks may follow it. */
  failure: unknown;
  /** A server can answer before this, while the socket still reads from the caller's memory. */
  isSent = false;
  /** Also once it is clear that no answer will come. */
  isAnswered = false;
  readonly header = pieceOf(Buffer.allocUnsafeSlow(HeaderSize.request));
  payload = NO_PIECES;
  next: Message | undefined;
  readonly #fields = new DataView(this.header.bytes.buffer, this.header.bytes.byteOffset, HeaderSize.request);
  readonly #onSent: (exchange: Exchange) => void;
  #completion: Completion | undefined;
  /** Only a read that comes in several chunks has this. */
  #coverage: Coverage | undefined;
  #bytesCovered = 0;

  constructor(onSent: (exchange: Exchange) => void) {
    this.#onSent = onSent;
  }

  begin(request: ClientRequest, cookie: number, completion: Completion): void {
    this.request = request;
    this.cookie = cookie;
    this.failure = undefined;
    this.isSent = false;
    this.isAnswered = false;
    this.payload = request.payload ?? NO_PIECES;
    this.#completion = completion;
    this.#coverage = undefined;
    this.#bytesCovered = 0;
    // An earlier connection may have broken halfway through its answer.
    request.runs?.splice(0);
    encodeRequest(request, cookie, this.#fields);
  }

  onSent(): void {
    this.isSent = true;
    this.#onSent(this);
  }

  /** The part of a read's buffers that `length` bytes from the disk's `offset` go to. No byte may come twice. */
  claim(offset: number, length: number): RequestBuffers {
    const { into } = this.request;
    if (!into) throw protocolError("the server sent data for a request that is no read");
    const start = offset - this.request.offset;
    if (length === 0 || start < 0 || start + length > into.length) throw notAskedFor(offset, length);
    if (this.#bytesCovered + length > into.length) throw sentTwice(offset);
    this.#bytesCovered += length;
    if (length === into.length) return into;
    this.#coverage ??= new Coverage();
    if (!this.#coverage.add(start, start + length)) throw sentTwice(offset);
    return into.subrange(start, length);
  }

  /** A reply that claims success must have brought all that was asked for. */
  checkComplete(): void {
    if (this.failure) return;
    const { into, runs } = this.request;
    if (into && this.#bytesCovered < into.length) {
      throw protocolError(`the server answered a read of ${into.length} bytes with ${this.#bytesCovered}`);
    }
    if (runs?.length === 0) throw protocolError("the server answered block status with no extent");
  }

  /** Ends the request's completion, which may begin another request on this record. */
  settle(): void {
    const completion = this.#completion as Completion;
    this.#completion = undefined;
    this.request = NO_REQUEST;
    this.payload = NO_PIECES;
    if (this.failure) completion.reject(this.failure);
    else completion.resolve();
  }
}

// The messages are built in their own functions. Inlined, V8 formats the numbers even when the checks pass.
const notAskedFor = (offset: number, length: number) =>
  protocolError(`the server sent ${length} bytes at offset ${offset}, which were not asked for`);

const sentTwice = (offset: number) => protocolError(`the server sent bytes near offset ${offset} twice`);
