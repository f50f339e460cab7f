import type { Codec } from "./codec.ts";
import { BytesPlace, checkFits, copyOut, type Place } from "./place.ts";

interface Scratch {
  readonly bytes: Uint8Array;
  readonly data: DataView;
}

/** A larger scratch buffer is not worth the memory that keeping it would hold. */
const MAX_KEPT_SIZE = 65536;

/**
 * Moves values of one type in and out of memory, always by way of a private copy: a read sees each byte once
 * whatever a guest does meanwhile, and a value that is refused halfway has changed nothing.
 */
export class Transfer<Value> {
  readonly codec: Codec<Value>;
  /** The scratch buffer is taken out while in use, as `readAt` may read the same type to translate its address. */
  #spare: Scratch | undefined;

  constructor(codec: Codec<Value>) {
    this.codec = codec;
  }

  decode(bytes: Uint8Array, offset: number): Value {
    const { codec } = this;
    const scratch = this.#take();
    copyOut(codec.name, bytes, offset, scratch.bytes);
    const value = codec.get(scratch.data, 0, codec.name, codec.hasChain ? new BytesPlace(bytes, offset) : undefined);
    this.#keep(scratch);
    return value;
  }

  encode(value: Value, into: Uint8Array, offset: number): void {
    const { codec } = this;
    checkFits(codec.name, into, offset, codec.size);
    const scratch = this.#take();
    scratch.bytes.fill(0);
    codec.set(scratch.data, 0, value, codec.name);
    into.set(scratch.bytes, offset);
    this.#keep(scratch);
  }

  read(place: Place, label: string): Value {
    const scratch = this.#take();
    place.read(scratch.bytes, label);
    const value = this.codec.get(scratch.data, 0, label, place);
    this.#keep(scratch);
    return value;
  }

  write(place: Place, value: Value, label: string): void {
    const scratch = this.#take();
    if (this.codec.sharesBytes) place.read(scratch.bytes, label);
    else scratch.bytes.fill(0);
    this.codec.set(scratch.data, 0, value, label);
    place.write(scratch.bytes, label);
    this.#keep(scratch);
  }

  /** The getter of a view. */
  peek(place: Place, label: string): Value {
    return this.codec.live ? this.codec.live(place, label) : this.read(place, label);
  }

  /** The setter of a view. */
  poke(place: Place, value: Value, label: string): void {
    if (this.codec.assign) this.codec.assign(place, value, label);
    else this.write(place, value, label);
  }

  #take(): Scratch {
    const spare = this.#spare;
    this.#spare = undefined;
    if (spare) return spare;
    const buffer = new ArrayBuffer(this.codec.size);
    return { bytes: new Uint8Array(buffer), data: new DataView(buffer) };
  }

  #keep(scratch: Scratch): void {
    if (this.codec.size <= MAX_KEPT_SIZE) this.#spare = scratch;
  }
}
