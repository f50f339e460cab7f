import { type Completion, type DiskErrorCode, forward, isMultiple, yieldIfDue } from "@guestio/disk";
import { codeOf, hex } from "@guestio/errors";
import { protocolError } from "../errors.ts";
import { Command, CommandFlag, Errno, Magic, type Request, requestHeader } from "../protocol.ts";
import type { SocketReader } from "../socket-reader.ts";
import type { SocketWriter } from "../socket-writer.ts";
import { type Objection, objectionTo } from "./check-request.ts";
import type { Agreement } from "./handshake.ts";
import { dataChunk, emptyChunk, errorChunk, extentsChunk, plainReply, type Reply, successIn } from "./replies.ts";
import { RequestMemory, type Slot } from "./request-memory.ts";

/** A request counts until its reply has left, so a client that does not read is no longer read from. */
const MAX_REQUESTS = 256;
/** Per reply. A client asks again for the rest. */
const MAX_EXTENTS = 1024;

/** The disk's own message names the host's files, so only the log gets it. */
const IO_ERROR: Objection = { error: Errno.EIO, message: "the disk failed" };
const OBJECTION_FOR: Readonly<Record<string, Objection>> = {
  DISK_NO_SPACE: { error: Errno.ENOSPC, message: "the disk has no space left" },
  DISK_READ_ONLY: { error: Errno.EPERM, message: "the disk is read-only" },
  DISK_OUT_OF_RANGE: { error: Errno.EINVAL, message: "the disk has shrunk" },
  DISK_CLOSED: { error: Errno.ESHUTDOWN, message: "the disk is closed" },
} satisfies Partial<Record<DiskErrorCode, Objection>>;

/** Serves one client's requests, many at a time, and replies to each as it completes. */
export class Transmission {
  readonly #input: SocketReader;
  readonly #output: SocketWriter;
  readonly #agreement: Agreement;
  readonly #onDiskError: (thrown: unknown) => void;
  readonly #memory = new RequestMemory();
  #unanswered = 0;
  #onAnswered: (() => void) | undefined;
  #onDisk = 0;

  constructor(input: SocketReader, output: SocketWriter, agreement: Agreement, onDiskError: (thrown: unknown) => void) {
    this.#input = input;
    this.#output = output;
    this.#agreement = agreement;
    this.#onDiskError = onDiskError;
  }

  /** Whether the disk is at work for this client. If not, only the client can keep a request open. */
  get isUsingDisk(): boolean {
    return this.#onDisk > 0;
  }

  /** Serves until the client says goodbye, or the input fails. Either way it settles after the last reply. */
  async run(): Promise<void> {
    try {
      await this.#receiveRequests();
    } finally {
      while (this.#unanswered > 0) await this.#nextAnswer();
      await this.#memory.free();
    }
  }

  async #receiveRequests(): Promise<void> {
    const input = this.#input;
    for (;;) {
      while (this.#unanswered >= MAX_REQUESTS) await this.#nextAnswer();
      const request = input.tryDecode(requestHeader) ?? requestHeader.decode(await input.read(requestHeader.size));
      const { magic, command, length } = request;
      if (magic !== Magic.request) throw protocolError(`a request starts with ${hex(magic)}`);
      if (command === Command.disconnect) return;

      const objection = objectionTo(request, this.#agreement);
      if (objection) {
        if (command === Command.write) await input.skip(length);
        this.#unanswered++;
        this.#answer(this.#refusal(request, objection), undefined);
        // The disk makes its requests take turns with other clients', but it never sees this one.
        await yieldIfDue();
      } else if ((command === Command.read || command === Command.write) && length > 0) {
        const granted = this.#memory.take(length);
        const slot = granted instanceof Promise ? await granted : granted;
        if (command === Command.write && !input.tryReadInto(slot.buffers)) await this.#receiveData(slot);
        this.#transfer(request, slot);
      } else {
        void this.#serveOther(request);
      }
    }
  }

  async #receiveData(slot: Slot): Promise<void> {
    try {
      await this.#input.readInto(slot.buffers);
    } catch (thrown) {
      this.#memory.giveBack(slot);
      throw thrown;
    }
  }

  #transfer(request: Request, slot: Slot): void {
    const { disk, bytewise } = this.#agreement.export;
    const { buffers } = slot;
    const offset = Number(request.offset);
    const completion: Completion = {
      resolve: () => this.#finish(this.#success(request, slot), slot),
      reject: (thrown) => this.#finish(this.#failure(request, thrown), slot),
    };
    this.#begin();
    if (request.command === Command.write) {
      forward(bytewise, { kind: "write", offset, buffers, fua: (request.flags & CommandFlag.fua) !== 0 }, completion);
    } else {
      // A read of whole sectors need not wait its turn among the partial writes.
      const isAligned = isMultiple(offset, disk.sectorSize) && isMultiple(buffers.length, disk.sectorSize);
      forward(isAligned ? disk : bytewise, { kind: "read", offset, buffers }, completion);
    }
  }

  /** Serves a request that moves no data. */
  async #serveOther(request: Request): Promise<void> {
    this.#begin();
    let reply: Reply;
    try {
      if (request.command === Command.blockStatus) {
        reply = await this.#blockStatus(request);
      } else {
        await this.#submit(request);
        reply = this.#success(request, undefined);
      }
    } catch (thrown) {
      reply = this.#failure(request, thrown);
    }
    this.#finish(reply, undefined);
  }

  #submit({ command, flags, offset: wideOffset, length }: Request): Promise<void> | undefined {
    const { disk, bytewise } = this.#agreement.export;
    const offset = Number(wideOffset);
    const fua = (flags & CommandFlag.fua) !== 0;
    if (command === Command.flush) return disk.flush();
    if (length === 0) return yieldIfDue();
    if (command === Command.trim) return bytewise.discard(offset, length).then(() => (fua ? disk.flush() : undefined));
    return bytewise.writeZeroes(offset, length, { fua, keepAllocated: (flags & CommandFlag.noHole) !== 0 });
  }

  #begin(): void {
    this.#unanswered++;
    this.#onDisk++;
  }

  #finish(reply: Reply, slot: Slot | undefined): void {
    this.#onDisk--;
    this.#answer(reply, slot);
  }

  #failure(request: Request, thrown: unknown): Reply {
    this.#onDiskError(thrown);
    return this.#refusal(request, OBJECTION_FOR[codeOf(thrown) ?? ""] ?? IO_ERROR);
  }

  async #blockStatus(request: Request): Promise<Reply> {
    const limit = request.flags & CommandFlag.oneExtent ? 1 : MAX_EXTENTS;
    const extents = await this.#agreement.export.bytewise.extents(Number(request.offset), request.length, { limit });
    return extentsChunk(request, extents);
  }

  #success(request: Request, slot: Slot | undefined): Reply {
    const isRead = request.command === Command.read;
    if (isRead && this.#agreement.structuredReplies) return slot ? dataChunk(request, slot) : emptyChunk(request);
    if (!slot) return [plainReply(request)];
    return isRead ? [successIn(slot, request), slot.data] : [successIn(slot, request)];
  }

  #refusal(request: Request, { error, message }: Objection): Reply {
    return this.#agreement.structuredReplies ? errorChunk(request, error, message) : [plainReply(request, error)];
  }

  #answer(reply: Reply, slot: Slot | undefined): void {
    this.#output.send(reply, () => {
      if (slot) this.#memory.giveBack(slot);
      this.#unanswered--;
      this.#onAnswered?.();
      this.#onAnswered = undefined;
    });
  }

  #nextAnswer(): Promise<void> {
    return new Promise((resolve) => {
      this.#onAnswered = resolve;
    });
  }
}
