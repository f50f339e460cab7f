import { hex } from "@guestio/errors";
import { PAGE_SIZE } from "@guestio/guestmem";
import { VmiError } from "../errors.ts";
import type { AddressSpace } from "../paging/address-space.ts";
import type { Profile } from "../profile/profile.ts";
import type { FieldSet, StructReader } from "../profile/struct-reader.ts";
import { corrupt } from "../walk/damage.ts";
import { GuestStruct } from "../walk/guest-struct.ts";
import { kernelPointer } from "../walk/pointers.ts";

/** The guest supplies the types, and could otherwise make each read of a task take megabytes. */
const MAX_READ_SIZE = 2 ** 16;

const CLOCK = {
  keeper: { struct: "timekeeper", fields: { real: "offs_real", boot: "offs_boot" } },
  data: { struct: "tk_data", optional: true, fields: { keeper: "timekeeper" } },
} as const;

/** The text in an array of `char`. */
export function textOf(bytes: Uint8Array): string {
  const end = bytes.indexOf(0);
  return Buffer.from(bytes.subarray(0, end < 0 ? bytes.length : end)).toString();
}

/** The bytes before the first NUL, or `limit` bytes if there is none. It reads no page that it does not need. */
export function readUntilNul(space: AddressSpace, address: bigint, limit: number): Buffer {
  const parts: Buffer[] = [];
  for (let done = 0; done < limit; ) {
    const next = address + BigInt(done);
    const part = Buffer.alloc(Math.min(limit - done, PAGE_SIZE - Number(next % BigInt(PAGE_SIZE))));
    space.readAt(next, part);
    const end = part.indexOf(0);
    parts.push(end < 0 ? part : part.subarray(0, end));
    if (end >= 0) break;
    done += part.length;
  }
  return Buffer.concat(parts);
}

/** What every object needs of the kernel that it lives in. */
export class Kernel {
  readonly space: AddressSpace;
  readonly profile: Profile;

  constructor(space: AddressSpace, profile: Profile) {
    this.space = space;
    this.profile = profile;
  }

  /** The struct behind a pointer. */
  struct<Fields extends FieldSet>(reader: StructReader<Fields>, pointer: bigint): GuestStruct<Fields> {
    if (reader.readSize > MAX_READ_SIZE) {
      throw new VmiError("VMI_BAD_PROFILE", `${this.profile.name}: ${reader.name} has over ${MAX_READ_SIZE} bytes`);
    }
    return new GuestStruct(reader, this.space, kernelPointer(`a pointer to ${reader.name}`, pointer));
  }

  /** The name behind a `char *`. */
  string(pointer: bigint): string {
    return readUntilNul(this.space, pointer, 256).toString();
  }

  /** The time of day, by the guest's clock, of a moment that counts from its boot. */
  dateOf(nanosecondsAfterBoot: bigint): Date {
    const { profile } = this;
    const { keeper, data } = profile.resolve(CLOCK);
    // Before Linux 6.13, the timekeeper itself is in a struct without a name, but its copy has a symbol.
    const symbol = ["timekeeper_data", "shadow_timekeeper"].find((name) => profile.hasSymbol(name)) ?? "tk_core";
    const offsets = this.struct(keeper, profile.symbol(symbol) + BigInt(data?.fields.keeper.offset ?? 0));
    const nanoseconds = BigInt.asIntN(64, offsets.get("real") - offsets.get("boot") + nanosecondsAfterBoot);
    return new Date(Number(nanoseconds / 1_000_000n));
  }
}

/** PID_MAX_LIMIT. */
const MAX_ID = 2n ** 22n;

export function toId(value: bigint): number {
  if (value <= MAX_ID) return Number(value);
  throw corrupt(`${hex(value)} is too large for the id of a task`);
}
