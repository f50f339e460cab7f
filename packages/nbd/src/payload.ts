import { protocolError } from "./errors.ts";
import { MAX_STRING_LENGTH } from "./protocol.ts";

/** Reads the fields of an option or its reply, whose lengths vary, from the front. */
export class PayloadReader {
  readonly #bytes: Buffer;
  #position = 0;

  constructor(bytes: Uint8Array) {
    this.#bytes = Buffer.from(bytes.buffer, bytes.byteOffset, bytes.length);
  }

  get remaining(): number {
    return this.#bytes.length - this.#position;
  }

  bytes(length: number): Buffer {
    if (length > this.remaining) {
      throw protocolError(`a message of ${this.#bytes.length} bytes ends within a field of ${length}`);
    }
    this.#position += length;
    return this.#bytes.subarray(this.#position - length, this.#position);
  }

  u16(): number {
    return this.bytes(2).readUInt16BE();
  }

  u32(): number {
    return this.bytes(4).readUInt32BE();
  }

  /** A string that follows its own length. */
  string(): string {
    const length = this.u32();
    if (length > MAX_STRING_LENGTH) throw protocolError(`a string of ${length} bytes exceeds ${MAX_STRING_LENGTH}`);
    return this.bytes(length).toString();
  }

  /** The rest, as text. */
  rest(): string {
    return this.bytes(this.remaining).toString();
  }

  end(): void {
    if (this.remaining > 0) throw protocolError(`a message has ${this.remaining} bytes too many`);
  }
}

export const u16 = (value: number): Uint8Array => Uint8Array.of(value >>> 8, value);

export const u32 = (value: number): Uint8Array => Uint8Array.of(value >>> 24, value >>> 16, value >>> 8, value);

export const counted = (text: string): Uint8Array => Buffer.concat([u32(Buffer.byteLength(text)), Buffer.from(text)]);
