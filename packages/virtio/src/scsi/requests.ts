// The request queues: virtio 1.2, section 5.6.6.1.
import type { ScsiCommand, ScsiTarget } from "@guestio/scsi";
import { badChain, inContext, VirtioError } from "../errors.ts";
import type { ChainHandler, TakenChain } from "../queue/chain.ts";
import type { ChainCompletion } from "../queue/queue-server.ts";
import { BAD_TARGET, CDB_OFFSET, DEFAULT_SENSE_SIZE, lunAt, Response, responseHeader } from "./protocol.ts";

export interface RequestContext {
  readonly target: ScsiTarget;
  /** The two sizes that a driver may set. */
  readonly cdbSize: number;
  readonly senseSize: number;
  /** In no order. Each request enters and leaves it by itself. */
  readonly inFlight: ScsiRequest[];
  hasServed: boolean;
  /** Called before the driver hears that a MODE SELECT has ended. */
  onGuestViewChange(): void;
  report(error: VirtioError): void;
}

/** No command of ours is longer. */
const MAX_CDB_SIZE = 16;
const MODE_SELECT = { six: 0x15, ten: 0x55 } as const;

const SENSE_OFFSET = responseHeader.size;

/** The request being read, as far as it matters. */
const headerWords = new Uint32Array(Math.ceil((CDB_OFFSET + MAX_CDB_SIZE) / 4));
const header = new Uint8Array(headerWords.buffer);
const wholeCdb = header.subarray(CDB_OFFSET, CDB_OFFSET + MAX_CDB_SIZE);
/** The response to nearly every request. Only its residual ever changes. */
const success = new Uint32Array(SENSE_OFFSET / 4);
const RESIDUAL_WORD = responseHeader.offsetOf("residual") / 4;
const NO_RESULT = { status: 0, sense: new Uint8Array() };

/** Carries out each command that a chain record holds. A request is abandoned only if no response can be written. */
export class ScsiRequest implements ChainHandler {
  readonly queueIndex: number;
  lun = 0;
  readonly #context: RequestContext;
  readonly #chain: TakenChain;
  readonly #completion: ChainCompletion;
  readonly #command: ScsiCommand;
  // The tag is kept as two words, as a bigint is slow to make.
  #tagLow = 0;
  #tagHigh = 0;
  #isModeSelect = false;
  /** That of the response with its sense data, or all that there is room for. */
  #responseLength = 0;
  #dataInLength = 0;
  #dataOutLength = 0;
  #placeInFlight = 0;
  #onEnd: (() => void) | undefined;
  #ended: Promise<void> | undefined;

  constructor(context: RequestContext, queueIndex: number, chain: TakenChain, completion: ChainCompletion) {
    this.queueIndex = queueIndex;
    this.#context = context;
    this.#chain = chain;
    this.#completion = completion;
    this.#command = context.target.newCommand(() => this.#end());
  }

  hasTag(low: number, high: number): boolean {
    return this.#tagLow === low && this.#tagHigh === high;
  }

  /** For a request in flight. Resolves when it has been answered, with its true result, as IO cannot be called back. */
  abort(): Promise<void> {
    this.#command.abort();
    this.#ended ??= new Promise((resolve) => {
      this.#onEnd = resolve;
    });
    return this.#ended;
  }

  serve(): void {
    const chain = this.#chain;
    if (chain.writableLength < SENSE_OFFSET) {
      this.#completion.abandon(chain, noRoom(chain.writableLength));
      return;
    }
    try {
      this.#start();
    } catch (error) {
      this.#respond(Response.failure, NO_RESULT, 0, error);
    }
  }

  #start(): void {
    const context = this.#context;
    const chain = this.#chain;
    const { readableLength, writableLength } = chain;
    const { cdbSize } = context;
    const headerLength = CDB_OFFSET + cdbSize;
    const responseLength = SENSE_OFFSET + context.senseSize;
    this.#responseLength = Math.min(responseLength, writableLength);
    const dataIn = writableLength - this.#responseLength;
    const dataOut = Math.max(readableLength - headerLength, 0);
    this.#dataInLength = dataIn;
    this.#dataOutLength = dataOut;
    if (readableLength < headerLength) throw tooShort("readable", readableLength, headerLength);
    if (writableLength < responseLength) throw tooShort("writable", writableLength, responseLength);
    // Section 5.6.6.1.1. We do not offer VIRTIO_SCSI_F_INOUT.
    if (dataIn > 0 && dataOut > 0) throw refusal("a command has data in both directions");

    if (headerLength >= header.length) chain.readHeader(headerWords);
    else chain.readable.readAt(0, header.subarray(0, headerLength));
    const lun = lunAt(headerWords[0] as number, headerWords[1] as number);
    if (lun === BAD_TARGET) {
      this.#respond(Response.badTarget, NO_RESULT, 0, undefined);
      return;
    }
    const into =
      dataIn > 0 ? chain.buffersBetween(readableLength + responseLength, readableLength + writableLength) : undefined;
    const from = dataOut > 0 ? chain.buffersBetween(headerLength, readableLength) : undefined;
    this.lun = lun;
    this.#tagLow = headerWords[2] as number;
    this.#tagHigh = headerWords[3] as number;
    this.#isModeSelect = wholeCdb[0] === MODE_SELECT.six || wholeCdb[0] === MODE_SELECT.ten;
    this.#placeInFlight = context.inFlight.push(this) - 1;
    context.hasServed = true;
    this.#command.start(lun, cdbSize < MAX_CDB_SIZE ? wholeCdb.subarray(0, cdbSize) : wholeCdb, into, from);
  }

  #end(): void {
    const context = this.#context;
    const last = context.inFlight.pop() as ScsiRequest;
    if (last !== this) {
      last.#placeInFlight = this.#placeInFlight;
      context.inFlight[this.#placeInFlight] = last;
    }
    const command = this.#command;
    if (this.#isModeSelect) context.onGuestViewChange();
    if (command.overrun) this.#respond(Response.overrun, NO_RESULT, 0, undefined);
    else this.#respond(Response.ok, command, command.transferred, command.error);
    this.#onEnd?.();
    this.#onEnd = this.#ended = undefined;
  }

  /** The sense data is padded with zeroes, as a used length covers only bytes that were written (section 2.7.8.2). */
  #respond(response: number, result: Pick<ScsiCommand, "status" | "sense">, transferred: number, error: unknown): void {
    const chain = this.#chain;
    const residual = this.#dataInLength + this.#dataOutLength - transferred;
    try {
      if (
        response === Response.ok &&
        result.status === 0 &&
        this.#responseLength === SENSE_OFFSET + DEFAULT_SENSE_SIZE
      ) {
        success[RESIDUAL_WORD] = residual;
        chain.writeHeader(success, DEFAULT_SENSE_SIZE);
      } else {
        this.#writeResponse(response, result, residual);
      }
      if (error !== undefined) {
        this.#context.report(inContext("a request failed", error, "VIRTIO_REQUEST_FAILED", this.queueIndex));
      }
    } catch (thrown) {
      this.#completion.abandon(chain, thrown);
      return;
    }
    this.#completion.answer(chain, this.#responseLength + (this.#dataInLength > 0 ? transferred : 0));
  }

  #writeResponse(response: number, result: Pick<ScsiCommand, "status" | "sense">, residual: number): void {
    const { writable } = this.#chain;
    const room = this.#responseLength - SENSE_OFFSET;
    const sense = result.sense.subarray(0, room);
    const fields = { senseLength: sense.length, residual, statusQualifier: 0, status: result.status, response };
    writable.writeAt(0, Buffer.concat([responseHeader.encode(fields), sense]));
    writable.fillAt(SENSE_OFFSET + sense.length, 0, room - sense.length);
  }
}

// These messages are built in functions of their own. Inlined, V8 formats the numbers even when the check passes.
const refusal = (problem: string) => new VirtioError("VIRTIO_REQUEST_FAILED", problem);
const tooShort = (kind: string, length: number, needed: number) =>
  refusal(`a command has ${length} ${kind} bytes, and needs at least ${needed}`);
const noRoom = (length: number) => badChain(`a command has ${length} writable bytes, too few for a response`);
