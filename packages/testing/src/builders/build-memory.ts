import { invalidArgument } from "@guestio/errors";
import { allocateAligned, type Backing, GuestMemory, PAGE_SIZE } from "@guestio/guestmem";
import { firstDifference, violation } from "../conformance/failure.ts";
import type { MemoryLayout, RegionDescription } from "../descriptions.ts";
import { MemoryModel } from "../models/memory-model.ts";
import { noise } from "../noise.ts";

export interface BuiltMemory {
  readonly memory: GuestMemory;
  /** The model starts with the same bytes as `memory`. Make each change to both. */
  readonly model: MemoryModel;
  /** Gives both other bytes, which depend on `seed` alone. */
  refill(seed: number): void;
  /** Throws `CHECK_FAILED` if the two differ, if a byte beside a backing has changed, or if a lock is still held. */
  verify(): void;
}

const SKEW = { aligned: 0, skewed: 3, private: 0, unmapped: 0 };
const GUARD = new Uint8Array(64).fill(0xa5);

/** A region's bytes, between two guards. */
function allocate({ gpa, size, backing }: RegionDescription) {
  if (!Object.hasOwn(SKEW, backing)) throw invalidArgument(`buildMemory: there is no backing "${backing}"`);
  const isShared = backing === "aligned" || backing === "skewed";
  const start = isShared ? PAGE_SIZE + (gpa % PAGE_SIZE) + SKEW[backing] : GUARD.length;
  const end = start + size;
  const whole = isShared ? allocateAligned(end + GUARD.length) : new Uint8Array(end + GUARD.length);
  const guards = [whole.subarray(start - GUARD.length, start), whole.subarray(end, end + GUARD.length)];
  for (const guard of guards) guard.set(GUARD);
  return { bytes: whole.subarray(start, end), guards };
}

/** Guest memory with this layout, full of noise, and its model. */
export function buildMemory(layout: MemoryLayout): BuiltMemory {
  const model = new MemoryModel(layout);
  const regions = model.regions.map((modelled) => ({ modelled, ...allocate(modelled) }));
  let lockedBytes = 0;

  function backingOf({ modelled: { backing, size, readOnly }, bytes }: (typeof regions)[number]): Backing {
    if (backing === "unmapped") {
      return {
        size,
        readOnly,
        read: (offset, into) => into.set(bytes.subarray(offset, offset + into.length)),
        write: (offset, from) => bytes.set(from, offset),
      };
    }
    const count = (sign: number) => (_offset: number, length: number) => {
      lockedBytes += sign * length;
    };
    return { mapping: bytes, readOnly, onLock: count(1), onUnlock: count(-1) };
  }

  function refill(seed: number): void {
    for (const [index, { modelled, bytes }] of regions.entries()) {
      modelled.bytes.set(noise(seed * regions.length + index, bytes.length));
      bytes.set(modelled.bytes);
    }
  }

  function verify(): void {
    for (const { modelled, bytes, guards } of regions) {
      const at = firstDifference(bytes, modelled.bytes);
      if (at >= 0) {
        throw violation(`guest address ${modelled.gpa + at} holds ${bytes[at]}, but should hold ${modelled.bytes[at]}`);
      }
      if (guards.some((guard) => firstDifference(guard, GUARD) >= 0)) {
        throw violation(`a byte beside the backing at guest address ${modelled.gpa} has changed`);
      }
    }
    if (lockedBytes !== 0) throw violation(`${lockedBytes} bytes of guest memory are still locked`);
  }

  refill(0);
  const backed = regions.map((region) => ({ gpa: region.modelled.gpa, backing: backingOf(region) }));
  return { memory: GuestMemory.fromRanges("generated", backed), model, refill, verify };
}
