import { u32le } from "@guestio/layout";
import { unlessDamaged } from "../errors.ts";
import type { AddressSpace } from "../paging/address-space.ts";
import type { Kernel } from "./kernel.ts";

const STRUCTS = {
  session: { struct: ["_MM_SESSION_SPACE", "_PSP_SESSION_SPACE"], fields: { id: "SessionId" } },
} as const;

/** A logon session. Its processes all give the same `address`. */
export class WindowsSession {
  readonly address: bigint;
  readonly #kernel: Kernel;
  readonly #memberSpace: () => AddressSpace;

  constructor(kernel: Kernel, address: bigint, memberSpace: () => AddressSpace) {
    this.address = address;
    this.#kernel = kernel;
    this.#memberSpace = memberSpace;
  }

  get id(): number {
    const id = this.address + BigInt(this.#kernel.profile.resolve(STRUCTS).session.fields.id.offset);
    // Session space is mapped only in the processes of that session.
    return unlessDamaged(() => u32le.read(this.#memberSpace(), id)) ?? u32le.read(this.#kernel.space, id);
  }
}
