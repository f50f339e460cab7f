import { hex, messageOf } from "@guestio/errors";
import { badDeclaration, LayoutError, show } from "./errors.ts";
import { Layout, TRANSFER, transferOf } from "./layout.ts";
import { type IntegerLayout, rangeCheck, u32be, u32le, u64be, u64le } from "./numbers.ts";
import type { Place } from "./place.ts";

function pointer(name: string, stored: IntegerLayout<number | bigint>): Layout<bigint> {
  const { get, set, size } = stored[TRANSFER].codec;
  const check = rangeCheck("bigint", size * 8, false);
  return new Layout<bigint>({
    name,
    size,
    get: (data, offset, label) => BigInt(get(data, offset, label)),
    set(data, offset, value, label) {
      check(value, label);
      set(data, offset, size === 8 ? value : Number(value), label);
    },
  });
}

export const pointer32le = pointer("pointer32le", u32le);
export const pointer32be = pointer("pointer32be", u32be);
export const pointer64le = pointer("pointer64le", u64le);
export const pointer64be = pointer("pointer64be", u64be);
const POINTERS = [pointer32le, pointer32be, pointer64le, pointer64be];

/**
 * A `target` at the end of a pointer chain. The field itself holds the first pointer. Each hop adds the next of
 * `offsets` to a pointer and finds the next pointer there, and the last hop finds the target.
 */
export function chain<Value>(link: Layout<bigint>, offsets: readonly number[], target: Layout<Value>): Layout<Value> {
  if (!POINTERS.includes(link)) throw badDeclaration("chain", "its links must be pointers, such as pointer64le");
  if (!Array.isArray(offsets) || offsets.length === 0 || ![...offsets].every(Number.isSafeInteger)) {
    throw badDeclaration("chain", `expected one integer offset or more, not ${show(offsets)}`);
  }
  const pointers = link[TRANSFER];
  const end = transferOf("chain", target);
  const steps = offsets.map(BigInt);
  const addressLimit = 1n << BigInt(link.size * 8);

  function follow<Result>(origin: Place, first: bigint, label: string, use: (place: Place) => Result): Result {
    let pointer = first;
    for (let hop = 1; ; hop++) {
      const broken = (problem: string, options?: { cause: unknown }) =>
        new LayoutError("LAYOUT_BAD_POINTER", `${label}: hop ${hop} of ${steps.length} ${problem}`, options);
      if (pointer === 0n) throw broken("starts from a null pointer");
      const address = pointer + (steps[hop - 1] ?? 0n);
      if (address < 0n || address >= addressLimit) throw broken(`leads to ${hex(address)}, which is no address`);
      try {
        const place = origin.jump(address);
        if (hop === steps.length) return use(place);
        pointer = pointers.read(place, label);
      } catch (cause) {
        if (cause instanceof LayoutError && cause.code === "LAYOUT_BAD_VALUE") throw cause;
        throw broken(`cannot reach ${hex(address)}: ${messageOf(cause)}`, { cause });
      }
    }
  }

  /** A view of the target reads nothing yet, so a bad last link would go unnamed without this. */
  function probed(place: Place, label: string): Place {
    if (!end.codec.live || target.size === 0) return place;
    place.read(new Uint8Array(1), label);
    place.plus(target.size - 1).read(new Uint8Array(1), label);
    return place;
  }

  return new Layout<Value>({
    name: `chain to ${target.name}`,
    size: link.size,
    hasChain: true,
    get: (data, offset, label, origin) =>
      follow(origin as Place, pointers.codec.get(data, offset, label), label, (place) => end.read(place, label)),
    set(_data, _offset, _value, label) {
      const problem = "is at the end of a pointer chain, so it cannot be encoded: set it through a view";
      throw new LayoutError("LAYOUT_BAD_VALUE", `${label} ${problem}`);
    },
    live: (start, label) =>
      follow(start, pointers.read(start, label), label, (place) => end.peek(probed(place, label), label)),
    assign: (start, value, label) =>
      follow(start, pointers.read(start, label), label, (place) => end.poke(place, value, label)),
  });
}
