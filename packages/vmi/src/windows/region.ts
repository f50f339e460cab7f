import type { ProfileField } from "../profile/table.ts";
import { readPointer } from "../walk/pointers.ts";
import { WindowsFile } from "./file.ts";
import type { Kernel } from "./kernel.ts";
import { protectionName } from "./protection.ts";
import type { RegionKind, Vad } from "./vad.ts";

const STRUCTS = {
  vad: { struct: "_MMVAD", fields: { subsection: "Subsection" } },
  subsection: { struct: "_SUBSECTION", fields: { controlArea: "ControlArea" } },
  controlArea: { struct: "_CONTROL_AREA", fields: { file: "FilePointer" } },
} as const;

/** An EX_FAST_REF counts references in the low bits of its pointer. */
const REFERENCE_COUNT = 0xfn;

/** A range of a process's addresses that was reserved or mapped as one. */
export class WindowsRegion {
  /** Of its node in the VAD tree. */
  readonly address: bigint;
  readonly start: bigint;
  /** One past the last byte. */
  readonly end: bigint;
  readonly kind: RegionKind;
  /** What it was made with, such as "EXECUTE_READ". Its pages may have changed since. */
  readonly protection: string;
  readonly #kernel: Kernel;

  constructor(kernel: Kernel, vad: Vad) {
    this.address = vad.address;
    this.start = vad.start;
    this.end = vad.end;
    this.kind = vad.kind;
    this.protection = protectionName(vad.protection);
    this.#kernel = kernel;
  }

  /** Undefined for private memory, and for a section that only the page file backs. */
  get file(): WindowsFile | undefined {
    if (this.kind === "private") return undefined;
    const { profile, space } = this.#kernel;
    const { vad, subsection, controlArea } = profile.resolve(STRUCTS);
    const follow = (from: bigint, { offset }: ProfileField) => from && readPointer(space, from + BigInt(offset));
    const links = [vad.fields.subsection, subsection.fields.controlArea, controlArea.fields.file];
    const file = links.reduce(follow, this.address) & ~REFERENCE_COUNT;
    return file === 0n ? undefined : new WindowsFile(this.#kernel, file);
  }
}
