import { writeFile } from "node:fs/promises";
import { basename } from "node:path";
import { messageOf } from "@guestio/errors";
import type { RequestBuffers } from "@guestio/guestmem";
import { crc32c } from "@guestio/layout";
import { WorkloadError } from "../errors.ts";
import { blockLimitsOf, type Job, type Pattern } from "../jobs/job.ts";
import { mix } from "./random.ts";
import { MAGIC, METHODS, VERIFY_HEADER_SIZE, VERSION, verifyHeader, versionedHeader } from "./verify-header.ts";
import { fillWithPattern } from "./write-data.ts";

const HEADER_CHECKSUM_AT = verifyHeader.offsetOf("headerChecksum");
const VERSION_AT = versionedHeader.offsetOf("version");
/** A disk that is all wrong would otherwise fill the directory. */
const MAX_DUMPS = 16;

/** A buffer with room for a whole word or header at its end. */
class Block {
  readonly bytes: Uint8Array;
  readonly view: DataView;

  constructor(maxLength: number) {
    this.bytes = new Uint8Array(maxLength + versionedHeader.size);
    this.view = new DataView(this.bytes.buffer);
  }
}

/** The part of a block that one header covers, which is all of it unless there is a `verify_interval`. */
interface Chunk {
  /** The offset of the block. */
  readonly offset: number;
  readonly start: number;
  readonly end: number;
}

interface Fault {
  readonly problem: string;
  /** What the block was made from, if that is known. */
  readonly stamp?: number | undefined;
}

/** Makes blocks that prove where and in which pass they were written, and checks them. */
export class Verifier {
  readonly #job: Job;
  readonly #note: (text: string) => void;
  readonly #pattern: Pattern | undefined;
  /** Undefined for a pattern without headers. */
  readonly #method: number | undefined;
  readonly #made: Block;
  readonly #found: Block;
  #dumps = 0;

  constructor(job: Job, note: (text: string) => void) {
    const { verify, verifyPattern } = job;
    const { max } = blockLimitsOf(job);
    this.#job = job;
    this.#note = note;
    this.#pattern = verifyPattern;
    this.#made = new Block(max);
    this.#found = new Block(max);
    if (verify === "pattern") return;
    // A pattern checks the data by itself. Without one, `meta` gets a checksum too.
    const withPattern = job.options.verify === undefined ? METHODS.pattern : METHODS.headerOnly;
    this.#method = verify === "meta" && verifyPattern ? withPattern : METHODS.crc32c;
  }

  fill(buffers: RequestBuffers, offset: number, stamp: number): void {
    buffers.writeAt(0, this.#make(offset, buffers.length, stamp));
  }

  /** Overwrites `buffers`, so that what an earlier request left there cannot pass for the result of a read. */
  clear(buffers: RequestBuffers, offset: number): void {
    if (this.#method === undefined) buffers.fillAt(0, (this.#make(offset, 1, 0)[0] as number) ^ 0xff);
    else for (const { start } of this.#chunksOf(offset, buffers.length)) buffers.fillAt(start, 0, VERIFY_HEADER_SIZE);
  }

  /** Without a `stamp`, a sound block of any pass or any run will do. */
  async check(diskName: string, buffers: RequestBuffers, offset: number, stamp?: number): Promise<void> {
    const { length } = buffers;
    buffers.readAt(0, this.#found.bytes.subarray(0, length));
    if (this.#pattern) fillWithPattern(this.#made.bytes.subarray(0, length), this.#pattern, offset);
    for (const chunk of this.#chunksOf(offset, length)) {
      const fault = this.#method === undefined ? this.#checkPattern(chunk, 0) : this.#checkChunk(chunk, length, stamp);
      if (fault === undefined) continue;
      if (this.#job.verifyDump) await this.#dump(diskName, offset, length, fault.stamp ?? stamp);
      const block = `the ${length}-byte block at offset ${offset}`;
      throw new WorkloadError("WORKLOAD_VERIFY_FAILED", `${diskName}: verify failed in ${block}: ${fault.problem}`);
    }
  }

  #chunksOf(offset: number, length: number): Chunk[] {
    const step = this.#job.verifyInterval ?? length;
    const chunks = [];
    for (let start = 0; start < length; start += step)
      chunks.push({ offset, start, end: Math.min(start + step, length) });
    return chunks;
  }

  #make(offset: number, length: number, stamp: number): Uint8Array {
    const { bytes, view } = this.#made;
    if (this.#pattern) {
      fillWithPattern(bytes.subarray(0, length), this.#pattern, offset);
    } else {
      let word = mix(mix(stamp ^ mix(offset / 2 ** 32)) ^ offset);
      for (let at = VERIFY_HEADER_SIZE; at < length; at += 4) {
        word = (word + 0x9e3779b9) | 0;
        view.setInt32(at, mix(word), true);
      }
    }
    const method = this.#method;
    if (method !== undefined && length >= VERIFY_HEADER_SIZE) {
      for (const chunk of this.#chunksOf(offset, length)) this.#writeHeader(chunk, method, stamp);
    }
    return bytes.subarray(0, length);
  }

  #writeHeader({ offset, start, end }: Chunk, method: number, stamp: number): void {
    const { bytes, view } = this.#made;
    const header = {
      magic: MAGIC,
      method,
      length: end - start,
      stamp: BigInt(stamp),
      offset: BigInt(offset + start),
      time: 0n,
      thread: 0,
      sequence: 0,
      headerChecksum: 0,
      dataChecksum:
        method === METHODS.crc32c
          ? crc32c(view, start + VERIFY_HEADER_SIZE, end)
          : view.getUint32(start + verifyHeader.offsetOf("dataChecksum"), true),
    };
    verifyHeader.encode(header, bytes.subarray(start));
    view.setUint32(start + HEADER_CHECKSUM_AT, crc32c(view, start, start + HEADER_CHECKSUM_AT), true);
  }

  #checkChunk(chunk: Chunk, blockLength: number, stamp: number | undefined): Fault | undefined {
    const { bytes, view } = this.#found;
    const { offset, start, end } = chunk;
    const located = (problem: string, stamp: number | undefined) => ({
      problem: problem + this.#locate(offset, blockLength, stamp),
      stamp,
    });
    const layout = bytes[start + VERSION_AT] === VERSION ? versionedHeader : verifyHeader;
    const header = layout.decode(bytes.subarray(start));
    if (header.magic !== MAGIC) return located("it has no verify header", stamp);
    if (header.headerChecksum !== crc32c(view, start, start + layout.offsetOf("headerChecksum"))) {
      return located("its header is damaged", stamp);
    }
    if (header.offset !== BigInt(offset + start)) return { problem: `it was written for offset ${header.offset}` };
    if (header.length !== end - start) return { problem: `it was written as a block of ${header.length} bytes` };
    if (stamp !== undefined && header.stamp !== BigInt(stamp))
      return { problem: "it is left from an earlier pass or run" };

    if (header.method === METHODS.headerOnly || header.method === METHODS.pattern) {
      if (this.#pattern) return this.#checkPattern(chunk, layout.offsetOf("dataChecksum"));
      if (this.#job.verify === "meta") return undefined;
    }
    if (header.method !== METHODS.crc32c && header.method !== METHODS.crc32cIntel) {
      return { problem: "it was written with another checksum than crc32c" };
    }
    const wrongByte = this.#pattern && this.#checkPattern(chunk, layout.size);
    if (wrongByte || header.dataChecksum === crc32c(view, start + layout.size, end)) return wrongByte;
    // fio numbers its threads from 1, and its data cannot be made again.
    return located("its data does not match its checksum", header.thread === 0 ? Number(header.stamp) : undefined);
  }

  /** Compares a chunk, from byte `from` on, with the pattern that `check` has made. */
  #checkPattern({ offset, start, end }: Chunk, from: number): Fault | undefined {
    const [made, found] = [this.#made.bytes.subarray(start + from, end), this.#found.bytes.subarray(start + from, end)];
    if (Buffer.compare(made, found) === 0) return undefined;
    const first = offset + start + from + made.findIndex((byte, index) => byte !== found[index]);
    return { problem: `it does not hold the pattern, and the first wrong byte is at offset ${first}` };
  }

  /** Compares the block that was just read with what it should be. */
  #locate(offset: number, length: number, stamp: number | undefined): string {
    if (stamp === undefined || !Number.isSafeInteger(stamp)) return "";
    const first = this.#make(offset, length, stamp).findIndex((byte, index) => byte !== this.#found.bytes[index]);
    return `, and the first wrong byte is at offset ${offset + first}`;
  }

  /** Saves a bad block, and the right one if that can be made again, in the working directory under fio's names. */
  async #dump(diskName: string, offset: number, length: number, stamp: number | undefined): Promise<void> {
    if (++this.#dumps > MAX_DUMPS) return;
    const files = new Map<string, Uint8Array>([["received", this.#found.bytes.slice(0, length)]]);
    if (this.#pattern || Number.isSafeInteger(stamp))
      files.set("expected", this.#make(offset, length, stamp ?? 0).slice());
    for (const [ending, bytes] of files) {
      const path = `${basename(diskName)}.${offset}.${ending}`;
      await writeFile(path, bytes).then(
        () => this.#note(`the ${ending} block is in ${path}`),
        (error) => this.#note(`the ${ending} block could not be saved: ${messageOf(error)}`),
      );
    }
  }
}
