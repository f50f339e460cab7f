import { type DiskErrorCode, follow, forward, isMultiple, sharedFlushOf } from "@guestio/disk";
import { codeOf, hex } from "@guestio/errors";
import type { BounceBuffer } from "@guestio/guestmem";
import { protocolError } from "../errors.ts";
import { Command, CommandFlag, Errno, HeaderSize, Magic, RequestAt } from "../protocol.ts";
import { LONG_PAYLOAD, type SocketReader, type Step } from "../transport/reader.ts";
import type { SocketWriter } from "../transport/writer.ts";
import { checkRequest, type RequestError } from "./check-request.ts";
import { type Descriptor, statusOf } from "./contexts.ts";
import type { NegotiatedOptions } from "./handshake.ts";
import { type RequestListener, ServerRequest } from "./request.ts";
import type { RequestMemory } from "./request-memory.ts";

/** A request counts until its reply has left, so a client that does not read is no longer read from. */
const MAX_REQUESTS = 256;
/** For each context in a reply. A client asks again for the rest. */
const MAX_EXTENTS = 1024;
/**
 * An engine gathers requests until the running code is done, and gets its turn after this many bytes of them.
 * The disk and the client then work at the same time, and memory is used again while the processor has it cached.
 */
const BURST_BYTES = 64 * 1024;

/** The disk's own message names the host's files, so only the log gets it. */
const IO_ERROR: RequestError = { error: Errno.EIO, message: "the disk failed" };
const ERROR_FOR: Readonly<Record<string, RequestError>> = {
  DISK_NO_SPACE: { error: Errno.ENOSPC, message: "the disk has no space left" },
  DISK_READ_ONLY: { error: Errno.EPERM, message: "the disk is read-only" },
  DISK_OUT_OF_RANGE: { error: Errno.EINVAL, message: "the disk has shrunk" },
  DISK_CLOSED: { error: Errno.ESHUTDOWN, message: "the disk is closed" },
} satisfies Partial<Record<DiskErrorCode, RequestError>>;

/** Serves one client's requests, many at a time, and replies to each as it completes. */
export class Transmission implements RequestListener {
  readonly #input: SocketReader;
  readonly #output: SocketWriter;
  readonly #options: NegotiatedOptions;
  readonly #onDiskError: (thrown: unknown) => void;
  readonly #memory: RequestMemory;
  /** A loss is reported to every client, whichever of them flushes first. */
  readonly #flush: () => Promise<void>;
  readonly #spareRequests: ServerRequest[] = [];
  /** The write whose data is arriving. */
  #receiving: ServerRequest | undefined;
  #unanswered = 0;
  #onAnswered: (() => void) | undefined;
  #onDisk = 0;
  #burstBytes = 0;

  constructor(
    input: SocketReader,
    output: SocketWriter,
    options: NegotiatedOptions,
    memory: RequestMemory,
    onDiskError: (thrown: unknown) => void,
  ) {
    this.#input = input;
    this.#output = output;
    this.#options = options;
    this.#memory = memory;
    this.#onDiskError = onDiskError;
    this.#flush = sharedFlushOf(options.export.disk).forCaller();
  }

  /** Whether the disk is at work for this client. If not, only the client can keep a request open. */
  get isUsingDisk(): boolean {
    return this.#onDisk > 0;
  }

  /** Serves until the client says goodbye, or the input fails. Either way it settles after the last reply. */
  async run(): Promise<void> {
    try {
      await this.#input.run(() => (this.#receiving ? this.#receiveData(this.#receiving) : this.#receiveHeader()));
    } finally {
      if (this.#receiving?.buffer) this.#memory.giveBack(this.#receiving.buffer);
      while (this.#unanswered > 0) await this.#nextAnswer();
      await this.#memory.free();
    }
  }

  onSuccess(request: ServerRequest): void {
    const { command, buffer } = request;
    if (command === Command.read && this.#options.structuredReplies) {
      if (buffer) request.setDataChunk(buffer);
      else request.setEmptyChunk();
    } else if (command !== Command.blockStatus) {
      request.setSimpleReply(0, command === Command.read ? buffer : undefined);
    }
    this.#onDisk--;
    this.#output.send(request);
  }

  onFailure(request: ServerRequest, thrown: unknown): void {
    this.#onDiskError(thrown);
    this.#onDisk--;
    this.#sendError(request, ERROR_FOR[codeOf(thrown) ?? ""] ?? IO_ERROR);
  }

  onReplySent(request: ServerRequest): void {
    if (request.buffer) this.#memory.giveBack(request.buffer);
    request.buffer = undefined;
    this.#spareRequests.push(request);
    this.#unanswered--;
    this.#onAnswered?.();
    this.#onAnswered = undefined;
  }

  #receiveHeader(): Step {
    const input = this.#input;
    if (this.#unanswered >= MAX_REQUESTS) return this.#nextAnswer();
    if (!input.has(HeaderSize.request)) return "needsInput";
    const magic = input.view.getUint32(input.position + RequestAt.magic);
    if (magic !== Magic.request) throw protocolError(`a request starts with ${hex(magic)}`);
    const request = this.#spareRequests.pop() ?? new ServerRequest(this);
    request.decode(input.view, input.position);
    input.pass(HeaderSize.request);

    const { command, length } = request;
    if (command === Command.disconnect) return "done";
    // One long write is mostly followed by another.
    input.readsAhead = command !== Command.write || length < LONG_PAYLOAD;
    const error = checkRequest(request, this.#options);
    if (error) return this.#refuse(request, error);
    if ((command === Command.read || command === Command.write) && length > 0) {
      const granted = this.#memory.take(length);
      if (granted instanceof Promise) return this.#awaitMemory(request, granted);
      this.#beginTransfer(request, granted);
      if (command === Command.read) return this.#stepAfterTransfer(length);
    } else {
      this.#countAsOnDisk();
      follow(this.#serveWithoutData(request), request);
    }
    return "again";
  }

  #stepAfterTransfer(length: number): Step {
    this.#burstBytes += length;
    if (this.#burstBytes < BURST_BYTES) return "again";
    this.#burstBytes = 0;
    return "soon";
  }

  async #refuse(request: ServerRequest, error: RequestError): Promise<void> {
    if (request.command === Command.write) await this.#input.skip(request.length);
    this.#unanswered++;
    this.#sendError(request, error);
  }

  async #awaitMemory(request: ServerRequest, granted: Promise<BounceBuffer>): Promise<void> {
    this.#beginTransfer(request, await granted);
  }

  #beginTransfer(request: ServerRequest, buffer: BounceBuffer): void {
    request.buffer = buffer;
    const { command, offset, length, record } = request;
    if (command === Command.write) {
      this.#input.beginPayload(length, buffer.buffers);
      this.#receiving = request;
      return;
    }
    // A read of whole sectors need not wait its turn among the partial writes.
    const { disk, unalignedView } = this.#options.export;
    const isAligned = isMultiple(offset, disk.sectorSize) && isMultiple(length, disk.sectorSize);
    this.#countAsOnDisk();
    forward(isAligned ? disk : unalignedView, record.read(offset, buffer.buffers), request);
  }

  #receiveData(request: ServerRequest): Step {
    const input = this.#input;
    if (!input.continuePayload()) return "needsInput";
    if (input.payloadLeft > 0) return "again";
    if (input.payloadFailure) throw input.payloadFailure;
    this.#receiving = undefined;
    const { buffers } = request.buffer as BounceBuffer;
    const write = request.record.write(request.offset, buffers, (request.flags & CommandFlag.fua) !== 0);
    this.#countAsOnDisk();
    forward(this.#options.export.unalignedView, write, request);
    return this.#stepAfterTransfer(buffers.length);
  }

  async #serveWithoutData(request: ServerRequest): Promise<void> {
    const { command, flags, offset, length } = request;
    const { disk, unalignedView } = this.#options.export;
    const fua = (flags & CommandFlag.fua) !== 0;
    if (command === Command.flush) {
      await this.#flush();
    } else if (command === Command.blockStatus) {
      const limit = flags & CommandFlag.oneExtent ? 1 : MAX_EXTENTS;
      const statuses: Descriptor[][] = [];
      for (const context of this.#options.contexts) {
        statuses.push(await statusOf(this.#options.export, context, request, limit));
      }
      request.setStatusChunks(statuses);
    } else if (command === Command.trim && length > 0) {
      const trim = () => unalignedView.discard(offset, length);
      await (fua ? sharedFlushOf(disk).durably(trim) : trim());
    } else if (command === Command.writeZeroes && length > 0) {
      await unalignedView.writeZeroes(offset, length, { fua, keepAllocated: (flags & CommandFlag.noHole) !== 0 });
    }
  }

  #countAsOnDisk(): void {
    this.#unanswered++;
    this.#onDisk++;
  }

  #sendError(request: ServerRequest, { error, message }: RequestError): void {
    if (this.#options.structuredReplies) request.setErrorChunk(error, message);
    else request.setSimpleReply(error);
    this.#output.send(request);
  }

  #nextAnswer(): Promise<void> {
    return new Promise((resolve) => {
      this.#onAnswered = resolve;
    });
  }
}
