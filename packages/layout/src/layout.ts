import { isUint8Array } from "node:util/types";
import type { Codec } from "./codec.ts";
import { badDeclaration, show } from "./errors.ts";
import { BytesPlace, checkFits, type Memory, placeIn } from "./place.ts";
import { Transfer } from "./transfer.ts";

/** The key of the internals that layouts share with each other, and hide from users. */
export const TRANSFER = Symbol("transfer");

/** A binary type of a fixed size. It can be a field of a struct, or be read and written by itself. */
export class Layout<Value> {
  readonly name: string;
  /** In bytes. */
  readonly size: number;
  readonly [TRANSFER]: Transfer<Value>;

  constructor(codec: Codec<Value>) {
    this.name = codec.name;
    this.size = codec.size;
    this[TRANSFER] = new Transfer(codec);
  }

  /** A copy of the value at `offset`, which shares nothing with `bytes`. */
  decode(bytes: Uint8Array, offset = 0): Value {
    return this[TRANSFER].decode(bytes, offset);
  }

  /** Fills `size` bytes of `into`, padding with zeroes, and gives `into`. By default that is a new array. */
  encode(value: Value, into: Uint8Array = new Uint8Array(this.size), offset = 0): Uint8Array {
    this[TRANSFER].encode(value, into, offset);
    return into;
  }

  /** A copy of the value at `address`, taken with one `readAt`. */
  read<Address extends number | bigint>(memory: Memory<Address>, address: NoInfer<Address>): Value {
    return this[TRANSFER].read(placeIn(this.name, memory, address), this.name);
  }

  /** Stores the value with one `writeAt`, padding with zeroes. */
  write<Address extends number | bigint>(memory: Memory<Address>, address: NoInfer<Address>, value: Value): void {
    this[TRANSFER].write(placeIn(this.name, memory, address), value, this.name);
  }
}

/** A struct or an array: a layout with parts that can be used where they lie. */
export class CompoundLayout<Value> extends Layout<Value> {
  /** A live view: each use of one of its properties reads or writes that part, and no other. */
  view(bytes: Uint8Array, offset?: number): Value;
  view<Address extends number | bigint>(memory: Memory<Address>, address: NoInfer<Address>): Value;
  view(source: Uint8Array | Memory<number | bigint>, address?: number | bigint): Value {
    if (!isUint8Array(source)) {
      return this[TRANSFER].peek(placeIn(this.name, source, address as number | bigint), this.name);
    }
    const offset = (address ?? 0) as number;
    checkFits(this.name, source, offset, this.size);
    return this[TRANSFER].peek(new BytesPlace(source, offset), this.name);
  }
}

/** The type of what a layout decodes to: `ValueOf<typeof header>`. */
export type ValueOf<Of> = Of extends Layout<infer Value> ? Value : never;

export function transferOf<Value>(label: string, layout: Layout<Value>): Transfer<Value> {
  if (layout instanceof Layout) return layout[TRANSFER];
  throw badDeclaration(label, `expected a layout such as u32le, not ${show(layout)}`);
}
