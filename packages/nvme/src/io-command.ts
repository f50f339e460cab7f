// Section 6, the NVM command set.
import {
  type Completion,
  type DiscardRequest,
  follow,
  forward,
  forwardAll,
  promiseOf,
  type ReadRequest,
  RequestRecord,
} from "@guestio/disk";
import { hex } from "@guestio/errors";
import type { PlainAccess } from "@guestio/guestmem";
import { field, struct, u32le, u64le } from "@guestio/layout";
import { Command } from "./command.ts";
import { refusal } from "./errors.ts";
import { Namespace } from "./namespace.ts";
import { IoOpcode, Status } from "./protocol.ts";
import { buffersOf } from "./prp.ts";
import type { SubmissionQueue } from "./queues.ts";
import type { Subsystem } from "./subsystem.ts";

/** Sections 6.9, 6.15 and 6.17: the dword at which the first block's number starts, and bits of dword 12. */
const START_LBA = 10;
const FUA = 1 << 30;
const DEALLOCATE_ZEROES = 1 << 25;
/** Section 6.7: a bit of dword 11, and an entry of the list. */
const DEALLOCATE = 1 << 2;
const datasetRange = struct("dataset_range", { count: field(u32le, { offset: 4 }), lba: u64le });
const DISCARDS_AT_ONCE = 4;

export interface IoContext {
  readonly subsystem: Subsystem;
  /** If not, a change is durable before it is answered. */
  readonly cachesWrites: boolean;
  /** One of these is called for each command, once. Neither throws. */
  succeed(command: IoCommand): void;
  fail(command: IoCommand, thrown: unknown): void;
}

/** Carries out one command of an IO queue after another. */
export class IoCommand extends Command implements Completion {
  /** These three belong to the context. */
  queue: SubmissionQueue | undefined = undefined;
  leaveInFlight: (() => void) | undefined = undefined;
  nextSpare: IoCommand | undefined = undefined;
  readonly #context: IoContext;
  readonly #record = new RequestRecord();
  /** Of a read or write. */
  #transferring: Namespace | undefined;
  #length = 0;

  constructor(context: IoContext) {
    super();
    this.#context = context;
  }

  /** For the error log. */
  get firstBlock(): bigint {
    const { opcode } = this;
    const hasOne = opcode === IoOpcode.read || opcode === IoOpcode.write || opcode === IoOpcode.writeZeroes;
    return hasOne ? this.exactQword(START_LBA) : 0n;
  }

  /** It does not throw. */
  start(access: PlainAccess): void {
    this.#transferring = undefined;
    try {
      this.checkFlags();
      this.#dispatch(access);
    } catch (thrown) {
      this.reject(thrown);
    }
  }

  resolve(): void {
    const traffic = this.#transferring?.traffic;
    if (traffic !== undefined && this.opcode === IoOpcode.read) {
      traffic.reads++;
      traffic.bytesRead += this.#length;
    } else if (traffic !== undefined) {
      traffic.writes++;
      traffic.bytesWritten += this.#length;
    }
    this.#context.succeed(this);
  }

  reject(thrown: unknown): void {
    this.#context.fail(this, thrown);
  }

  #dispatch(access: PlainAccess): void {
    const { subsystem } = this.#context;
    const { opcode, namespaceId } = this;
    if (opcode === IoOpcode.read || opcode === IoOpcode.write) {
      this.#transfer(subsystem.namespace(namespaceId), access, opcode === IoOpcode.read);
    } else if (opcode === IoOpcode.flush) {
      // Section 6.8.
      Namespace.flushAll(subsystem.namespacesNamed(namespaceId), this);
    } else if (opcode === IoOpcode.writeZeroes) {
      this.#writeZeroes(subsystem.namespace(namespaceId));
    } else if (opcode === IoOpcode.datasetManagement) {
      this.#manageDataset(subsystem.namespace(namespaceId), access);
    } else {
      throw refusal(Status.invalidOpcode, `the opcode ${hex(opcode)} is not supported`);
    }
  }

  get #blockCount(): number {
    return (this.dword(12) & 0xffff) + 1;
  }

  get #mustBeDurable(): boolean {
    return (this.dword(12) & FUA) !== 0 || !this.#context.cachesWrites;
  }

  /** Sections 6.9 and 6.15. */
  #transfer(namespace: Namespace, access: PlainAccess, isRead: boolean): void {
    const { disk } = namespace;
    if (!isRead) namespace.checkWritable();
    const count = this.#blockCount;
    const offset = namespace.offsetOf(this.qword(START_LBA), count);
    const buffers = buffersOf(this, access, count * namespace.blockSize, isRead);
    this.#transferring = namespace;
    this.#length = buffers.length;
    if (!isRead) forward(disk, this.#record.write(offset, buffers, this.#mustBeDurable), this);
    else if ((this.dword(12) & FUA) === 0) forward(disk, this.#record.read(offset, buffers), this);
    else this.#readFromMedium(namespace, this.#record.read(offset, buffers));
  }

  /** Section 6.9: with FUA, a read first commits its blocks. A failure here is still owed to the driver's next flush. */
  #readFromMedium({ disk, flushes }: Namespace, read: ReadRequest): void {
    follow(flushes.flush(), { resolve: () => forward(disk, read, this), reject: (error) => this.reject(error) });
  }

  /** Section 6.17. It moves no data, so MDTS does not limit it. */
  #writeZeroes(namespace: Namespace): void {
    namespace.checkWritable();
    const count = this.#blockCount;
    const offset = namespace.offsetOf(this.qword(START_LBA), count);
    const keepAllocated = (this.dword(12) & DEALLOCATE_ZEROES) === 0;
    const length = count * namespace.blockSize;
    forward(namespace.disk, { kind: "writeZeroes", offset, length, fua: this.#mustBeDurable, keepAllocated }, this);
  }

  /** Section 6.7. All but deallocation is a hint. */
  #manageDataset(namespace: Namespace, access: PlainAccess): void {
    if ((this.dword(11) & DEALLOCATE) === 0) {
      this.resolve();
      return;
    }
    namespace.checkWritable();
    const discards = this.#readRanges(namespace, access);
    const start = (completion: Completion) => forwardAll(namespace.disk, discards, completion, DISCARDS_AT_ONCE);
    const discardAll = () => promiseOf(start);
    if (this.#context.cachesWrites) start(this);
    // A discard has no FUA, and a driver that has turned the cache off will send no flush for it.
    else follow(namespace.flushes.durably(discardAll), this);
  }

  /** Every range is checked before any is acted on. */
  #readRanges(namespace: Namespace, access: PlainAccess): DiscardRequest[] {
    const rangeCount = (this.dword(10) & 0xff) + 1;
    const list = new Uint8Array(rangeCount * datasetRange.size);
    buffersOf(this, access, list.length, false).readAt(0, list);
    return Array.from({ length: rangeCount }, (_, index) => datasetRange.decode(list, index * datasetRange.size))
      .filter(({ count }) => count > 0)
      .map(({ lba, count }) => ({
        kind: "discard",
        offset: namespace.offsetOf(Number(lba), count),
        length: count * namespace.blockSize,
      }));
  }
}
