import { constants } from "node:os";
import { type Disk, type DiskErrorCode, startTurn } from "@guestio/disk";
import { codeOf, messageOf } from "@guestio/errors";
import { PAGE_SIZE } from "@guestio/guestmem";
import { FuseDevice, systemError } from "@guestio/native";
import { DiskFile } from "./disk-file.ts";
import { DIRECT_IO_ALLOW_MMAP, InitFlag, initIn, initOut, MAX_TRANSFER, Opcode, VERSION } from "./protocol.ts";
import { FuseRequest, type RequestListener } from "./request.ts";

const { EAGAIN, EINTR, EIO, ENODEV, ENOENT, ENOSPC, EROFS } = constants.errno;

/**
 * Each request has room for the longest transfer, which takes RAM only where it was used. Further requests wait in the
 * kernel.
 */
const MAX_REQUESTS = 128;
/** An engine submits what it has gathered after this many requests, so the disk works while the rest are received. */
const BURST = 16;
const WANTED_FLAGS = Object.values(InitFlag).reduce((flags, flag) => flags | flag, 0);

const ERRNO_FOR: Readonly<Record<string, number>> = {
  DISK_NO_SPACE: ENOSPC,
  DISK_READ_ONLY: EROFS,
} satisfies Partial<Record<DiskErrorCode, number>>;

/** Takes the kernel's requests from a mount's connection, many at a time, and replies to each as it completes. */
export class Session implements RequestListener {
  /** Resolves after the handshake, or if the session ends without one. */
  readonly started: Promise<void>;
  /** Resolves once the connection is closed and the disk has no request of ours. */
  readonly ended: Promise<void>;
  readonly #device: FuseDevice;
  readonly #file: DiskFile;
  readonly #log: (line: string) => void;
  readonly #spareRequests: FuseRequest[] = [];
  #unanswered = 0;
  #isStopping = false;
  #onStarted = () => {};
  #onEnded = () => {};

  /** Takes over `fd`. */
  constructor(fd: number, disk: Disk, log: (line: string) => void) {
    this.#device = new FuseDevice(fd, () => this.#receiveRequests());
    this.#file = new DiskFile(disk, log);
    this.#log = log;
    this.started = new Promise((resolve) => {
      this.#onStarted = resolve;
    });
    this.ended = new Promise((resolve) => {
      this.#onEnded = resolve;
    });
  }

  get openFiles(): number {
    return this.#file.openFiles;
  }

  /** Takes no more requests, and ends when those in flight are answered. */
  stop(): void {
    this.#isStopping = true;
    this.#device.listen(false);
    if (this.#unanswered > 0) return;
    this.#device.close();
    this.#onStarted();
    this.#onEnded();
  }

  reply(request: FuseRequest, data: Uint8Array, dataLength: number): void {
    const result = this.#device.send(request.replyHead, data, dataLength);
    // ENOENT says that nobody waits for the reply any more.
    if (result < 0 && result !== -ENOENT) this.#log(systemError(result, "cannot reply to the kernel").message);
    this.#release(request);
  }

  onFailure(request: FuseRequest, thrown: unknown): void {
    this.#log(messageOf(thrown));
    request.fail(ERRNO_FOR[codeOf(thrown) ?? ""] ?? EIO);
  }

  #receiveRequests(): void {
    startTurn();
    for (let count = 0; count < BURST && !this.#isStopping; count++) {
      if (this.#unanswered === MAX_REQUESTS) {
        this.#device.listen(false);
        return;
      }
      const request = this.#spareRequests.pop() ?? new FuseRequest(this);
      const result = this.#device.receive(request.head, request.data);
      if (result < 0) {
        this.#spareRequests.push(request);
        if (result !== -EAGAIN && result !== -EINTR) this.#onDisconnected(result);
        return;
      }
      this.#unanswered++;
      this.#dispatch(request);
    }
  }

  #dispatch(request: FuseRequest): void {
    const { opcode } = request;
    if (opcode === Opcode.init) this.#negotiate(request);
    else if (opcode === Opcode.forget || opcode === Opcode.batchForget) this.#release(request);
    else this.#file.start(request);
  }

  #negotiate(request: FuseRequest): void {
    const { maxReadahead, flags } = initIn.decode(request.body);
    request.succeed(
      initOut.encode({
        ...VERSION,
        maxReadahead,
        flags: flags & WANTED_FLAGS,
        // A kernel that does not know this flag ignores it.
        flags2: DIRECT_IO_ALLOW_MMAP,
        maxBackground: MAX_REQUESTS,
        congestionThreshold: MAX_REQUESTS,
        maxWrite: MAX_TRANSFER,
        maxPages: MAX_TRANSFER / PAGE_SIZE,
      }),
    );
    this.#onStarted();
  }

  #release(request: FuseRequest): void {
    this.#spareRequests.push(request);
    const wasFull = this.#unanswered-- === MAX_REQUESTS;
    if (this.#isStopping) this.stop();
    else if (wasFull) this.#device.listen(true);
  }

  #onDisconnected(result: number): void {
    this.#log(result === -ENODEV ? "the file was unmounted" : systemError(result, "cannot read /dev/fuse").message);
    this.stop();
  }
}
