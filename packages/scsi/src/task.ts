import { type Completion, type DiskError, promiseOf, RequestRecord, toDiskError } from "@guestio/disk";
import { checkOptions, invalidArgument } from "@guestio/errors";
import { RequestBuffers } from "@guestio/guestmem";
import { type Activity, Sense, Senses, senseOf } from "./sense.ts";

/** SAM-5, section 5.3. No command ends with any other. */
export const ScsiStatus = Object.freeze({ GOOD: 0, CHECK_CONDITION: 2 });

/** A command's buffers. Either may be longer than the command needs. */
export interface ScsiData {
  /** What the unit fills, as for a read. */
  readonly dataIn?: RequestBuffers | Uint8Array | undefined;
  /** What the unit takes, as for a write. */
  readonly dataOut?: RequestBuffers | Uint8Array | undefined;
}

export interface ScsiResult {
  /** One of `ScsiStatus`. */
  readonly status: number;
  /** 18 bytes in fixed format after CHECK CONDITION, and otherwise none. */
  readonly sense: Uint8Array;
  /** The bytes moved, from the start of the buffer. The rest is the residual. It is 0 after a failure. */
  readonly transferred: number;
  /** The command failed, and did nothing, because its buffer was too short or missing. */
  readonly overrun: boolean;
  /** The failure behind the sense, if it was the disk's or that of guest memory. */
  readonly error: DiskError | undefined;
}

/** Carries one command after another, and allocates nothing for a read or a write. It has the result of the last. */
export interface ScsiCommand extends ScsiResult {
  /** It copies `cdb`. The command may end before this returns, and has to end before the next starts. */
  start(lun: number, cdb: Uint8Array, dataIn: RequestBuffers | undefined, dataOut: RequestBuffers | undefined): void;
  /** Says that the initiator may ignore the result. The command still runs to its end, as IO cannot be called back. */
  abort(): void;
}

/** Where a task's commands go. */
export interface TaskRouter {
  /** The LUNs are those below this. */
  readonly lunCount: number;
  /** Ends the task, now or later, or throws. */
  route(lun: number, task: Task): void;
}

/** A cache that a write was left in. */
interface HoldingCache {
  readonly isOn: boolean;
  flushFor(task: Task): Promise<void>;
}

/** No command here has a longer CDB. Transports pad theirs. */
const MAX_CDB_LENGTH = 16;
const NO_SENSE = new Uint8Array();
const NO_BUFFERS = RequestBuffers.of(new Uint8Array(), { writable: true });
const OVERRUN = Senses.invalidFieldInCommandUnit.with({});

const wordAt = (bytes: Uint8Array, at: number) =>
  ((bytes[at] as number) << 24) |
  ((bytes[at + 1] as number) << 16) |
  ((bytes[at + 2] as number) << 8) |
  (bytes[at + 3] as number);

/** A command as its unit sees it. */
export class Task implements ScsiCommand, Completion {
  status: number = ScsiStatus.GOOD;
  sense: Uint8Array = NO_SENSE;
  transferred = 0;
  overrun = false;
  error: DiskError | undefined;
  cdbLength = 0;
  readonly router: TaskRouter;
  readonly record = new RequestRecord();
  activity: Activity = "read";
  isAborted = false;
  /** Set by a command that changes the disk and counts on a later flush. */
  cachedIn: HoldingCache | undefined;
  readonly #onEnd: () => void;
  // Our own copy of the CDB, so that no field can change between its check and its use. An array for each command in
  // flight would have left the processor's cache by its next use, so the copy is these four big-endian words.
  #word0 = 0;
  #word1 = 0;
  #word2 = 0;
  #word3 = 0;
  #dataIn = NO_BUFFERS;
  #dataOut = NO_BUFFERS;
  #isRunning = false;

  constructor(router: TaskRouter, onEnd: () => void) {
    this.router = router;
    this.#onEnd = onEnd;
  }

  start(lun: number, cdb: Uint8Array, dataIn: RequestBuffers | undefined, dataOut: RequestBuffers | undefined): void {
    if (this.#isRunning) throw invalidArgument("a SCSI command cannot start again before it has ended");
    this.#copy(cdb.length >= MAX_CDB_LENGTH ? cdb : Buffer.concat([cdb], MAX_CDB_LENGTH));
    this.cdbLength = cdb.length;
    this.#dataIn = dataIn ?? NO_BUFFERS;
    this.#dataOut = dataOut ?? NO_BUFFERS;
    this.#isRunning = true;
    this.status = ScsiStatus.GOOD;
    this.sense = NO_SENSE;
    this.transferred = 0;
    this.overrun = this.isAborted = false;
    this.error = this.cachedIn = undefined;
    this.activity = "read";
    try {
      this.router.route(lun, this);
    } catch (thrown) {
      // If it has ended, this is from `onEnd`.
      if (!this.#isRunning) throw thrown;
      this.reject(thrown);
    }
  }

  abort(): void {
    this.isAborted = true;
  }

  /** The operation code. Every command reads this and `flags` several times, and V8 does not inline `byte`. */
  get code(): number {
    return this.#word0 >>> 24;
  }

  /** Byte 1, which has the flags or the service action. */
  get flags(): number {
    return (this.#word0 >>> 16) & 0xff;
  }

  byte(at: number): number {
    return (this.#wordWith(at) >>> (24 - 8 * (at & 3))) & 0xff;
  }

  /** A big-endian field of the CDB. One of 8 bytes is rounded above 2 ** 53, where it is beyond any disk. */
  field(at: number, size: number): number {
    let value = 0;
    for (let index = at; index < at + size; index++) value = value * 256 + this.byte(index);
    return value;
  }

  /** As `field`, for the four bytes from 2, 6 or 10, where reads and writes have their address and their count. */
  word(at: number): number {
    return ((this.#wordWith(at) << 16) | (this.#wordWith(at + 2) >>> 16)) >>> 0;
  }

  get dataOutLength(): number {
    return this.#dataOut.length;
  }

  /** The first `length` bytes of the data-in buffer, which the caller fills. */
  takeDataIn(length: number): RequestBuffers {
    return this.#take(this.#dataIn, length);
  }

  takeDataOut(length: number): RequestBuffers {
    return this.#take(this.#dataOut, length);
  }

  /** SPC-4, section 4.2.5.6: the data is cut at the allocation length, and its own length fields stay as they are. */
  send(data: Uint8Array, allocationLength: number): void {
    const part = data.subarray(0, allocationLength);
    if (part.length > 0) this.takeDataIn(part.length).writeAt(0, part);
  }

  /** A copy of a parameter list. */
  receive(length: number): Buffer {
    const buffers = this.takeDataOut(length);
    const bytes = Buffer.alloc(length);
    buffers.readAt(0, bytes);
    return bytes;
  }

  resolve(): void {
    const cache = this.cachedIn;
    this.cachedIn = undefined;
    // If the initiator has turned the cache off meanwhile, it will send no flush for this.
    if (cache === undefined || cache.isOn) this.#end();
    else this.#endAfter(cache.flushFor(this));
  }

  reject(thrown: unknown): void {
    let sense: Sense;
    if (thrown instanceof Sense) sense = thrown;
    else {
      this.error = toDiskError(thrown, "a SCSI command");
      sense = senseOf(this.error.code, this.activity);
    }
    this.status = ScsiStatus.CHECK_CONDITION;
    this.sense = sense.inFixedFormat();
    this.overrun = sense === OVERRUN;
    this.transferred = 0;
    this.#end();
  }

  #copy(cdb: Uint8Array): void {
    this.#word0 = wordAt(cdb, 0);
    this.#word1 = wordAt(cdb, 4);
    this.#word2 = wordAt(cdb, 8);
    this.#word3 = wordAt(cdb, 12);
  }

  #wordWith(at: number): number {
    if (at < 8) return at < 4 ? this.#word0 : this.#word1;
    return at < 12 ? this.#word2 : this.#word3;
  }

  #take(buffers: RequestBuffers, length: number): RequestBuffers {
    if (length > buffers.length) throw OVERRUN;
    this.transferred = length;
    return buffers.subrange(0, length);
  }

  #endAfter(work: Promise<void>): void {
    work.then(
      () => this.#end(),
      (error) => this.reject(error),
    );
  }

  #end(): void {
    this.#isRunning = false;
    this.#dataIn = this.#dataOut = NO_BUFFERS;
    this.#onEnd();
  }
}

function buffersOf(name: keyof ScsiData, data: ScsiData): RequestBuffers | undefined {
  const given = data[name];
  if (given instanceof Uint8Array) return RequestBuffers.of(given, { writable: name === "dataIn" });
  if (given === undefined || given instanceof RequestBuffers) return given;
  throw invalidArgument(`execute: ${name} must be RequestBuffers or a Uint8Array, not ${String(given)}`);
}

/** One command with a promise, which rejects only for a wrong call. */
export async function execute(router: TaskRouter, lun: number, cdb: Uint8Array, data: ScsiData): Promise<ScsiResult> {
  if (!(cdb instanceof Uint8Array)) throw invalidArgument(`execute: the CDB must be a Uint8Array, not ${String(cdb)}`);
  if (data instanceof Uint8Array || data instanceof RequestBuffers) {
    throw invalidArgument("execute: give the buffer as { dataIn } or { dataOut }");
  }
  checkOptions("execute", data, ["dataIn", "dataOut"]);
  const [dataIn, dataOut] = [buffersOf("dataIn", data), buffersOf("dataOut", data)];
  let ended: Completion;
  const task = new Task(router, () => ended.resolve());
  await promiseOf((completion) => {
    ended = completion;
    task.start(lun, cdb, dataIn, dataOut);
  });
  const { status, sense, transferred, overrun, error } = task;
  return { status, sense, transferred, overrun, error };
}
