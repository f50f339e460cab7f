import { hex } from "@guestio/errors";
import { u64le } from "@guestio/layout";
import type { AddressSpace } from "../paging/address-space.ts";
import { corrupt } from "./damage.ts";

export const POINTER_SIZE = 8;

export const isKernelAddress = (address: bigint): boolean => address >> 63n === 1n;

export const readPointer = (space: AddressSpace, address: bigint): bigint => u64le.read(space, address);

/** Refuses a pointer that cannot lead to a struct of the kernel. */
export function kernelPointer(what: string, pointer: bigint): bigint {
  if (isKernelAddress(pointer) && pointer % BigInt(POINTER_SIZE) === 0n) return pointer;
  throw corrupt(`${what} is ${hex(pointer)}, which is not an aligned kernel address`);
}
