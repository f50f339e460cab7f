import { constants as fileConstants } from "node:fs";
import { constants } from "node:os";
import { type Disk, forward, isMultiple, sharedFlushOf, withSectorSize } from "@guestio/disk";
import {
  attrOut,
  FallocateMode,
  fallocateIn,
  handleIn,
  lseekIn,
  lseekOut,
  Opcode,
  OpenFlag,
  openOut,
  SEEK_DATA,
  SetattrFlag,
  setattrIn,
  statfsOut,
} from "./protocol.ts";
import type { FuseRequest } from "./request.ts";

const { EIO, ENOSPC, ENOSYS, ENXIO, EOPNOTSUPP, EPERM } = constants.errno;
const ROOT_INODE = 1n;
const MIN_BLOCK_SIZE = 4096;
const EXTENTS_AT_ONCE = 2;

/**
 * Without the page cache, the disk sees each request, and programs see at once what a power cut or a fault did.
 * Without FLUSH, closing a descriptor does not wait for the server. If it did, a server that has the file open could
 * not start a child: it waits for the child's `exec`, which closes the inherited descriptor.
 */
const OPEN_FLAGS = OpenFlag.directIo | OpenFlag.noFlush | OpenFlag.parallelDirectWrites;

/** The body of a reply, an errno, or nothing for an empty reply. */
type Answer = Uint8Array | number | undefined;

const nowInSeconds = () => BigInt(Math.floor(Date.now() / 1000));

/** A disk as a regular file of a fixed size: what each of the kernel's operations means for it. */
export class DiskFile {
  readonly #disk: Disk;
  /** The disk may have other exports. If one of their flushes finds a loss, this file must hear of it too. */
  readonly #flush: () => Promise<void>;
  /** Takes requests of any alignment. */
  readonly #unalignedView: Disk;
  readonly #log: (line: string) => void;
  readonly #access = { mode: 0o600, uid: process.geteuid?.() ?? 0, gid: process.getegid?.() ?? 0 };
  /** A write only clears the time, which saves reading the clock. The next `stat` sets it. */
  #mtime: bigint | undefined;
  #failedFlushes = 0;
  /** For each open file, how many failed flushes it has been told of. */
  readonly #handles = new Map<bigint, number>();
  #lastHandle = 0n;

  constructor(disk: Disk, log: (line: string) => void) {
    this.#disk = disk;
    this.#flush = sharedFlushOf(disk).forCaller();
    this.#unalignedView = withSectorSize(disk, 1, { keepOpen: true });
    this.#log = log;
  }

  get openFiles(): number {
    return this.#handles.size;
  }

  start(request: FuseRequest): void {
    const { opcode } = request;
    if (opcode === Opcode.read) this.#read(request);
    else if (opcode === Opcode.write) this.#write(request);
    else void this.#serveWithoutData(request);
  }

  #currentSize(): number {
    const { size } = this.#disk;
    if (size !== this.#unalignedView.size) this.#unalignedView.refreshSize();
    return size;
  }

  #read(request: FuseRequest): void {
    const { offset } = request;
    const length = Math.min(request.length, this.#currentSize() - offset);
    if (length <= 0) {
      request.succeed();
      return;
    }
    // A read of whole sectors need not wait its turn among the partial writes.
    const { sectorSize } = this.#disk;
    const disk = isMultiple(offset, sectorSize) && isMultiple(length, sectorSize) ? this.#disk : this.#unalignedView;
    forward(disk, request.record.read(offset, request.buffersFor(length)), request);
  }

  /** As on a block device, a write across the end is short, and one beyond it finds no space. */
  #write(request: FuseRequest): void {
    const { offset } = request;
    const length = Math.min(request.length, this.#currentSize() - offset);
    if (length <= 0) {
      request.fail(ENOSPC);
      return;
    }
    this.#mtime = undefined;
    const write = request.record.write(offset, request.buffersFor(length), request.isSynchronous);
    forward(this.#unalignedView, write, request);
  }

  async #serveWithoutData(request: FuseRequest): Promise<void> {
    let answer: Answer;
    try {
      answer = await this.#answer(request.opcode, request.body);
    } catch (thrown) {
      return request.reject(thrown);
    }
    if (typeof answer === "number") request.fail(answer);
    else request.succeed(answer);
  }

  #answer(opcode: number, body: Uint8Array): Answer | Promise<Answer> {
    switch (opcode) {
      case Opcode.getattr:
        return this.#attributes();
      case Opcode.setattr:
        return this.#setAttributes(body);
      case Opcode.statfs:
        return this.#fileSystemStatus();
      case Opcode.open:
        this.#handles.set(++this.#lastHandle, this.#failedFlushes);
        return openOut.encode({ handle: this.#lastHandle, flags: OPEN_FLAGS });
      case Opcode.release:
        this.#handles.delete(handleIn.decode(body).handle);
        return undefined;
      case Opcode.fsync:
        return this.#fsync(handleIn.decode(body).handle);
      case Opcode.fallocate:
        return this.#fallocate(body);
      case Opcode.lseek:
        return this.#seek(body);
      default:
        // The kernel remembers this answer, and from then on does without the operation.
        return ENOSYS;
    }
  }

  get #blockSize(): number {
    return Math.max(this.#disk.physicalSectorSize, MIN_BLOCK_SIZE);
  }

  #attributes(): Uint8Array {
    const size = this.#currentSize();
    this.#mtime ??= nowInSeconds();
    return attrOut.encode({
      ...this.#access,
      inode: ROOT_INODE,
      size: BigInt(size),
      // Counting the allocated blocks would map the whole disk for each `stat`.
      blocks: BigInt(Math.ceil(size / 512)),
      atime: this.#mtime,
      mtime: this.#mtime,
      ctime: this.#mtime,
      mode: fileConstants.S_IFREG | this.#access.mode,
      links: 1,
      blockSize: this.#blockSize,
    });
  }

  /** The kernel has checked the caller's rights, because of `default_permissions`. */
  #setAttributes(body: Uint8Array): Answer {
    const { valid, size, mtime, mode, uid, gid } = setattrIn.decode(body);
    if (valid & SetattrFlag.size && size !== BigInt(this.#currentSize())) {
      this.#log(`refused to truncate the file to ${size} bytes: it has the size of the disk`);
      return EPERM;
    }
    if (valid & SetattrFlag.mode) this.#access.mode = mode & 0o777;
    if (valid & SetattrFlag.uid) this.#access.uid = uid;
    if (valid & SetattrFlag.gid) this.#access.gid = gid;
    if (valid & SetattrFlag.mtime) this.#mtime = mtime;
    return this.#attributes();
  }

  /** A loop device takes the granularity of its discards from here. */
  #fileSystemStatus(): Uint8Array {
    const blockSize = this.#blockSize;
    const blocks = BigInt(Math.ceil(this.#currentSize() / blockSize));
    return statfsOut.encode({ blocks, blockSize, nameLength: 255, fragmentSize: blockSize });
  }

  /** A disk tells of lost writes once, and they may be anyone's. As on Linux, each open file hears of it once. */
  async #fsync(handle: bigint): Promise<Answer> {
    try {
      await this.#flush();
    } catch (thrown) {
      this.#handles.set(handle, ++this.#failedFlushes);
      throw thrown;
    }
    const told = this.#handles.get(handle);
    if (told === undefined || told === this.#failedFlushes) return undefined;
    this.#handles.set(handle, this.#failedFlushes);
    return EIO;
  }

  async #fallocate(body: Uint8Array): Promise<Answer> {
    const { mode, ...range } = fallocateIn.decode(body);
    const operation = mode & ~FallocateMode.keepSize;
    // Space cannot be reserved on a disk without changing what it holds.
    if (operation !== FallocateMode.punchHole && operation !== FallocateMode.zeroRange) return EOPNOTSUPP;
    const size = this.#currentSize();
    if (operation === mode && range.offset + range.length > size) return ENOSPC;
    const offset = Number(range.offset);
    const length = Math.min(Number(range.length), size - offset);
    if (length <= 0) return undefined;
    this.#mtime = undefined;
    const view = this.#unalignedView;
    const keepAllocated = operation === FallocateMode.zeroRange;
    // A hole must read as zeroes, which not every discard promises.
    if (!keepAllocated && view.afterDiscard === "zeroes") await view.discard(offset, length);
    else await view.writeZeroes(offset, length, { keepAllocated });
    return undefined;
  }

  /** SEEK_DATA and SEEK_HOLE. A hole is what is known to read as zeroes, and the end of the file counts as one. */
  async #seek(body: Uint8Array): Promise<Answer> {
    const { offset, whence } = lseekIn.decode(body);
    const wantsData = whence === SEEK_DATA;
    const size = this.#currentSize();
    if (offset >= size) return ENXIO;
    for (let at = Number(offset); at < size; ) {
      for (const { length, zero } of await this.#unalignedView.extents(at, size - at, { limit: EXTENTS_AT_ONCE })) {
        if (zero !== wantsData) return lseekOut.encode({ offset: BigInt(at) });
        at += length;
      }
    }
    return wantsData ? ENXIO : lseekOut.encode({ offset: BigInt(size) });
  }
}
