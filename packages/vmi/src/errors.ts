import { GuestioError, hex, invalidArgument, printable } from "@guestio/errors";

export type VmiErrorCode =
  | "VMI_PAGE_FAULT"
  | "VMI_UNREADABLE"
  | "VMI_CORRUPT"
  | "VMI_BAD_IMAGE"
  | "VMI_BAD_PROFILE"
  | "VMI_NOT_IN_PROFILE"
  | "VMI_WRONG_PROFILE"
  | "VMI_BAD_FIELD"
  | "VMI_NO_KERNEL";

/** A failure of introspection. Its message may quote an image or a profile, and is safe to print. */
export class VmiError extends GuestioError<VmiErrorCode> {
  override readonly name: string = "VmiError";

  constructor(code: VmiErrorCode, message: string, options?: { cause?: unknown }) {
    super(code, printable(message), options);
  }
}

export interface FaultSite {
  /** The first virtual address that could not be read. */
  readonly address: bigint;
  readonly root: number;
  /** The table at which translation stopped: 1 is a page table, and 4 or 5 the root. */
  readonly level: number;
  /** The entry at that level. Undefined if the table is missing, or the address is not canonical. */
  readonly entry: bigint | undefined;
}

/** A virtual address with no bytes behind it. */
export class PageFault extends VmiError implements FaultSite {
  override readonly name = "PageFault";
  readonly address: bigint;
  readonly root: number;
  readonly level: number;
  readonly entry: bigint | undefined;

  constructor({ address, root, level, entry }: FaultSite, reason: string, options?: { cause?: unknown }) {
    super("VMI_PAGE_FAULT", `page fault at ${hex(address)} (root ${hex(root)}, level ${level}): ${reason}`, options);
    this.address = address;
    this.root = root;
    this.level = level;
    this.entry = entry;
  }
}

/** Whether the guest's memory is to blame, and not the caller or the profile. */
export function isDamage(thrown: unknown): thrown is VmiError {
  return thrown instanceof VmiError && (thrown.code === "VMI_PAGE_FAULT" || thrown.code === "VMI_CORRUPT");
}

/** What `read` gives, or undefined if the memory that it needs is missing or makes no sense. */
export function unlessDamaged<Value>(read: () => Value): Value | undefined {
  try {
    return read();
  } catch (thrown) {
    if (isDamage(thrown)) return undefined;
    throw thrown;
  }
}

/** A 64-bit value from a caller. A number is taken only where it is exact. */
export function toU64(what: string, value: bigint | number): bigint {
  const exact = Number.isSafeInteger(value) ? BigInt(value) : value;
  if (typeof exact === "bigint" && BigInt.asUintN(64, exact) === exact) return exact;
  throw invalidArgument(`${what} must be a bigint from 0 to 2^64 - 1, or a safe integer, not ${String(value)}`);
}
