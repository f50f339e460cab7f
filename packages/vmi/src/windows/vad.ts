import { kernelPointer } from "../walk/pointers.ts";
import type { Kernel } from "./kernel.ts";

const STRUCTS = {
  vad: {
    struct: "_MMVAD_SHORT",
    fields: {
      left: ["VadNode.Left", "VadNode.LeftChild", "LeftChild"],
      right: ["VadNode.Right", "VadNode.RightChild", "RightChild"],
      firstPage: "StartingVpn",
      lastPage: "EndingVpn",
      firstPageHigh: { optional: "StartingVpnHigh" },
      lastPageHigh: { optional: "EndingVpnHigh" },
      type: "u.VadFlags.VadType",
      protection: "u.VadFlags.Protection",
      isPrivate: "u.VadFlags.PrivateMemory",
      isCommitted: { optional: ["u1.VadFlags1.MemCommit", "u.VadFlags.MemCommit", "u.PrivateVadFlags.MemCommit"] },
    },
  },
} as const;

const VAD_IMAGE_MAP = 2n;

export type RegionKind = "private" | "mapped" | "image";

/** One node of a process's tree of virtual address descriptors. */
export interface Vad {
  readonly address: bigint;
  readonly left: bigint;
  readonly right: bigint;
  readonly start: bigint;
  readonly end: bigint;
  readonly kind: RegionKind;
  readonly protection: number;
  readonly isCommitted: boolean | undefined;
}

export function readVad({ profile, space }: Kernel, address: bigint): Vad {
  const vad = profile.resolve(STRUCTS).vad.read(space, kernelPointer("the link to a region", address));
  const page = (low: bigint, high = 0n) => (high << 32n) | low;
  const isCommitted = vad.get("isCommitted");
  return {
    address,
    left: vad.get("left"),
    right: vad.get("right"),
    start: page(vad.get("firstPage"), vad.get("firstPageHigh")) << 12n,
    end: (page(vad.get("lastPage"), vad.get("lastPageHigh")) + 1n) << 12n,
    kind: vad.get("isPrivate") ? "private" : vad.get("type") === VAD_IMAGE_MAP ? "image" : "mapped",
    protection: Number(vad.get("protection")),
    isCommitted: isCommitted === undefined ? undefined : isCommitted !== 0n,
  };
}
