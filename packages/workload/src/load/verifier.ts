import type { RequestBuffers } from "@guestio/guestmem";
import { crc32c } from "@guestio/layout";
import { WorkloadError } from "../errors.ts";
import { mix } from "./random.ts";
import { MAGIC, METHOD_CRC32C, METHOD_CRC32C_INTEL, VERIFY_HEADER_SIZE, verifyHeader } from "./verify-header.ts";

const HEADER_CHECKSUM_AT = verifyHeader.offsetOf("headerChecksum");

/** Makes blocks that prove where and in which pass they were written, and checks them. */
export class Verifier {
  readonly #diskName: string;
  readonly #bytes: Uint8Array;
  readonly #view: DataView;

  constructor(diskName: string, maxLength: number) {
    this.#diskName = diskName;
    // The data is made a word at a time.
    this.#bytes = new Uint8Array(maxLength + 3);
    this.#view = new DataView(this.#bytes.buffer);
  }

  fill(buffers: RequestBuffers, offset: number, stamp: number): void {
    buffers.writeAt(0, this.#make(offset, buffers.length, stamp));
  }

  /** Keeps what an earlier request left in `buffers` from passing for the result of a read. */
  clear(buffers: RequestBuffers): void {
    buffers.fillAt(0, 0, VERIFY_HEADER_SIZE);
  }

  /** Without a `stamp`, a sound block of any pass or any run will do. */
  check(buffers: RequestBuffers, offset: number, stamp?: number): void {
    const problem = this.#findProblem(buffers, offset, stamp);
    if (problem === undefined) return;
    const block = `the ${buffers.length}-byte block at offset ${offset}`;
    throw new WorkloadError("WORKLOAD_VERIFY_FAILED", `${this.#diskName}: verify failed in ${block}: ${problem}`);
  }

  #make(offset: number, length: number, stamp: number): Uint8Array {
    const view = this.#view;
    let word = mix(mix(stamp ^ mix(offset / 2 ** 32)) ^ offset);
    for (let at = VERIFY_HEADER_SIZE; at < length; at += 4) {
      word = (word + 0x9e3779b9) | 0;
      view.setInt32(at, mix(word), true);
    }
    const header = {
      magic: MAGIC,
      method: METHOD_CRC32C,
      length,
      stamp: BigInt(stamp),
      offset: BigInt(offset),
      time: 0n,
      thread: 0,
      sequence: 0,
      headerChecksum: 0,
      dataChecksum: crc32c(view, VERIFY_HEADER_SIZE, length),
    };
    verifyHeader.encode(header, this.#bytes);
    view.setUint32(HEADER_CHECKSUM_AT, crc32c(view, 0, HEADER_CHECKSUM_AT), true);
    return this.#bytes.subarray(0, length);
  }

  #findProblem(buffers: RequestBuffers, offset: number, stamp: number | undefined): string | undefined {
    const { length } = buffers;
    buffers.readAt(0, this.#bytes.subarray(0, length));
    const header = verifyHeader.decode(this.#bytes);
    if (header.magic !== MAGIC) return `it has no verify header${this.#locate(offset, length, stamp)}`;
    if (header.headerChecksum !== crc32c(this.#view, 0, HEADER_CHECKSUM_AT)) {
      return `its header is damaged${this.#locate(offset, length, stamp)}`;
    }
    if (header.offset !== BigInt(offset)) return `it was written for offset ${header.offset}`;
    if (header.length !== length) return `it was written as a block of ${header.length} bytes`;
    if (header.method !== METHOD_CRC32C && header.method !== METHOD_CRC32C_INTEL) {
      return "it was written with another checksum than crc32c";
    }
    if (stamp !== undefined && header.stamp !== BigInt(stamp)) return "it is left from an earlier pass or run";
    if (header.dataChecksum === crc32c(this.#view, VERIFY_HEADER_SIZE, length)) return undefined;
    // fio numbers its threads from 1, and its data cannot be made again.
    const ourStamp = header.thread === 0 ? Number(header.stamp) : undefined;
    return `its data does not match its checksum${this.#locate(offset, length, ourStamp)}`;
  }

  /** Compares the block that was just read with what it should be. */
  #locate(offset: number, length: number, stamp: number | undefined): string {
    if (stamp === undefined || !Number.isSafeInteger(stamp)) return "";
    const found = this.#bytes.slice(0, length);
    const first = this.#make(offset, length, stamp).findIndex((byte, index) => byte !== found[index]);
    return `, and the first wrong byte is at offset ${offset + first}`;
  }
}
