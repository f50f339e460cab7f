import { closeSync, constants, fstatSync, ftruncateSync, openSync, readSync } from "node:fs";
import { performance } from "node:perf_hooks";
import { nextTick } from "node:process";
import {
  backendOver,
  checkLayer,
  Disk,
  type DiskRequest,
  dirtyBitmapsOf,
  forward,
  type LayerOptions,
  openFailure,
  toDiskError,
} from "@guestio/disk";
import { invalidArgument } from "@guestio/errors";
import { LineText, LineWriter } from "./line-writer.ts";

export interface TraceOptions extends LayerOptions {
  /** Where the trace goes. An earlier trace is replaced, and any other file that has content is refused. */
  readonly path: string;
  /** What the trace calls the disk: the file that fio opens unless it is redirected. The default is "disk". */
  readonly name?: string | undefined;
}

const HEADER = "fio version 3 iolog";
/** fio reads a name up to the next space, and at most this much of it. */
const MAX_NAME_BYTES = 256;
const FLUSH_INTERVAL_MS = 1000;
/** fio gives each request in flight a buffer as long as the longest of the log, even if that is a trim. */
const MAX_TRIM_BYTES = 32 * 2 ** 20;
const MAX_ZEROING_WRITE_BYTES = 2 ** 20;
/** Reading the clock costs more than writing a line, so this many requests that arrive together share a reading. */
const REQUESTS_PER_READING = 32;
/** Requests wait as numbers until there are this many. Formatting them in one loop is faster than between their IO. */
const BATCH_REQUESTS = 512;
const FIELDS = 4;
const Action = { read: 0, write: 1, trim: 2, datasync: 3 } as const;
const SPACE = new LineText(" ");

function openTrace(path: string): number {
  let fd: number | undefined;
  try {
    fd = openSync(path, constants.O_RDWR | constants.O_CREAT);
    if (!fstatSync(fd).isFile()) throw new Error("it is not a regular file");
    const start = Buffer.alloc(HEADER.length);
    const isEmpty = readSync(fd, start, 0, start.length, 0) === 0;
    if (!isEmpty && !/^fio version \d iolog$/.test(start.toString())) throw new Error("it holds something else");
    ftruncateSync(fd);
    return fd;
  } catch (error) {
    if (fd !== undefined) closeSync(fd);
    throw openFailure(path, "write a trace to", error);
  }
}

/** Writes requests as lines of fio's iolog, version 3: `MICROSECONDS NAME ACTION OFFSET LENGTH`. */
class IologWriter {
  readonly #output: LineWriter;
  readonly #name: string;
  /** What stands between the time and the offset, by `Action`. */
  readonly #words: readonly LineText[];
  /** The time, action, offset and length of each request that waits. */
  readonly #batch = new Float64Array(BATCH_REQUESTS * FIELDS);
  #batchLength = 0;
  /** Time starts with the first request, so that a replay does not wait for the guest to be started. */
  #startedAt: number | undefined;
  #reading = 0;
  #usesLeft = 0;
  #isExpiryDue = false;

  constructor(output: LineWriter, name: string) {
    this.#output = output;
    this.#name = name;
    this.#words = Object.keys(Action).map((action) => new LineText(` ${name} ${action} `));
    for (const line of [HEADER, `0 ${name} add`, `0 ${name} open`]) output.text(new LineText(line)).endLine();
    output.flush();
  }

  add(request: DiskRequest): void {
    switch (request.kind) {
      case "read":
        this.#line(Action.read, request.offset, request.buffers.length);
        return;
      case "write":
        this.#line(Action.write, request.offset, request.buffers.length);
        break;
      case "discard":
        this.#inParts(Action.trim, request, MAX_TRIM_BYTES);
        return;
      case "writeZeroes":
        // The format has no zeroing, so it takes whichever action does the same to the disk's space.
        if (request.keepAllocated) this.#inParts(Action.write, request, MAX_ZEROING_WRITE_BYTES);
        else this.#inParts(Action.trim, request, MAX_TRIM_BYTES);
        break;
      case "flush":
        break;
      default:
        return;
    }
    if (request.kind === "flush" || request.fua) this.#line(Action.datasync, 0, 0);
  }

  flush(): void {
    this.#formatBatch();
    this.#output.flush();
  }

  close(): void {
    this.#formatBatch();
    this.#readClock();
    this.#output
      .number(this.#reading)
      .text(new LineText(` ${this.#name} close`))
      .endLine();
    this.#output.close();
  }

  #readClock(): void {
    const now = performance.now();
    this.#startedAt ??= now;
    this.#reading = Math.floor((now - this.#startedAt) * 1000);
    this.#usesLeft = REQUESTS_PER_READING - 1;
    if (!this.#isExpiryDue) nextTick(this.#expireReading);
    this.#isExpiryDue = true;
  }

  readonly #expireReading = (): void => {
    this.#usesLeft = 0;
    this.#isExpiryDue = false;
  };

  #line(action: number, offset: number, length: number): void {
    if (this.#usesLeft-- <= 0) this.#readClock();
    const batch = this.#batch;
    const at = this.#batchLength;
    batch[at] = this.#reading;
    batch[at + 1] = action;
    batch[at + 2] = offset;
    batch[at + 3] = length;
    this.#batchLength = at + FIELDS;
    if (this.#batchLength === batch.length) this.#formatBatch();
  }

  #formatBatch(): void {
    const batch = this.#batch;
    const output = this.#output;
    for (let at = 0, headLength = 0; at < this.#batchLength; at += FIELDS) {
      // Requests that arrive together mostly start their lines alike.
      if (at > 0 && batch[at] === batch[at - FIELDS] && batch[at + 1] === batch[at + 1 - FIELDS]) {
        output.ditto(headLength);
      } else {
        output.number(batch[at] as number).text(this.#words[(batch[at + 1] as number) | 0] as LineText);
        headLength = output.column;
      }
      output.number(batch[at + 2] as number).text(SPACE);
      output.number(batch[at + 3] as number).endLine();
    }
    this.#batchLength = 0;
  }

  #inParts(action: number, { offset, length }: { offset: number; length: number }, partBytes: number): void {
    for (let done = 0; done < length; done += partBytes) {
      this.#line(action, offset + done, Math.min(partBytes, length - done));
    }
  }
}

/** Logs each request as it passes, without its data, in a file that fio and `guestio bench` replay with `read_iolog`. */
export function trace(inner: Disk, options: TraceOptions): Disk {
  checkLayer("trace", inner, options, ["path", "name"]);
  const { path, name = "disk", keepOpen } = options;
  if (typeof path !== "string" || path === "") throw invalidArgument("trace: it needs the path of a file");
  if (typeof name !== "string" || !/^[^\s\0]+$/.test(name) || Buffer.byteLength(name) > MAX_NAME_BYTES) {
    throw invalidArgument(
      `trace: name must have 1 to ${MAX_NAME_BYTES} bytes and no space, not ${JSON.stringify(name)}`,
    );
  }
  const log = new IologWriter(new LineWriter(openTrace(path)), name);
  // A server that is killed then loses only its last second.
  const timer = setInterval(() => log.flush(), FLUSH_INTERVAL_MS).unref();
  return new Disk(
    backendOver(inner, {
      keepOpen,
      dirtyBitmaps: () => dirtyBitmapsOf(inner),
      start(request, completion) {
        log.add(request);
        forward(inner, request, completion);
      },
      close() {
        clearInterval(timer);
        try {
          log.close();
        } catch (error) {
          throw toDiskError(error, `the trace in ${path} is cut short`);
        }
      },
    }),
  );
}
