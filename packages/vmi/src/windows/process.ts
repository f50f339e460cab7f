import { hex } from "@guestio/errors";
import { toU64, unlessDamaged } from "../errors.ts";
import type { AddressSpace } from "../paging/address-space.ts";
import { rootOf } from "../paging/entries.ts";
import type { FieldsOf } from "../profile/declaration.ts";
import { type WalkOptions, walk } from "../walk/damage.ts";
import { GuestStruct } from "../walk/guest-struct.ts";
import { listEntries } from "../walk/list.ts";
import { readPointer } from "../walk/pointers.ts";
import { WindowsFile } from "./file.ts";
import { type Handle, handleNumber, WindowsHandleTable } from "./handle-table.ts";
import { type ObjectClass, WindowsObject } from "./object.ts";
import { type Architecture, Peb } from "./peb.ts";
import { WindowsRegion } from "./region.ts";
import { WindowsSession } from "./session.ts";
import { WindowsThread } from "./thread.ts";
import { readVad } from "./vad.ts";
import { vadHolding, vadsUnder } from "./vad-tree.ts";
import { isValidAddress } from "./validity.ts";
import { toDate, toId } from "./values.ts";

export const PROCESS_STRUCTS = {
  process: {
    struct: "_EPROCESS",
    fields: {
      links: "ActiveProcessLinks",
      id: "UniqueProcessId",
      parentId: "InheritedFromUniqueProcessId",
      name: "ImageFileName",
      kernelRoot: "Pcb.DirectoryTableBase",
      userRoot: { optional: "Pcb.UserDirectoryTableBase" },
      wow64: ["WoW64Process", "Wow64Process"],
      peb: "Peb",
      session: "Session",
      imageBase: "SectionBaseAddress",
      threads: "ThreadListHead",
      handleTable: "ObjectTable",
      vadRoot: ["VadRoot.Root", "VadRoot.BalancedRoot.RightChild"],
      vadHint: { optional: ["VadHint", "VadRoot.NodeHint"] },
      createTime: { optional: "CreateTime" },
      exitTime: { optional: "ExitTime" },
    },
  },
  wow64: { struct: "_EWOW64PROCESS", optional: true, fields: { peb: "Peb" } },
} as const;
const THREAD = { thread: { struct: "_ETHREAD", fields: { links: "ThreadListEntry" } } } as const;

/** A process, as it was when its first field was asked for. What it points to is read at each use. */
export class WindowsProcess extends WindowsObject {
  static readonly type = "Process";
  #struct: GuestStruct<FieldsOf<typeof PROCESS_STRUCTS.process>> | undefined;
  #space: AddressSpace | undefined;

  get id(): number {
    return toId("the process id", this.#fields.get("id"));
  }

  get parentId(): number {
    return toId("the parent's id", this.#fields.get("parentId"));
  }

  /** The first 14 characters of its file's name. */
  override get name(): string {
    return Buffer.from(this.#fields.bytes("name").subarray(0, 16)).toString("latin1").split("\0", 1).join("");
  }

  get isWow64(): boolean {
    return this.#fields.get("wow64") !== 0n;
  }

  get architecture(): Architecture {
    return this.isWow64 ? "x86" : "x64";
  }

  /** The PEB that the program itself uses: under WoW64, the 32-bit one. */
  get peb(): Peb | undefined {
    const pointer = this.#fields.get("wow64");
    if (pointer === 0n) return this.nativePeb;
    const { wow64 } = this.kernel.profile.resolve(PROCESS_STRUCTS);
    const address = wow64 ? readPointer(this.kernel.space, pointer + BigInt(wow64.fields.peb.offset)) : pointer;
    return this.#pebAt(address, "x86");
  }

  get nativePeb(): Peb | undefined {
    return this.#pebAt(this.#fields.get("peb"), "x64");
  }

  /** Undefined for a process outside all sessions, such as System. */
  get session(): WindowsSession | undefined {
    const address = this.#fields.get("session");
    return address === 0n ? undefined : new WindowsSession(this.kernel, address, () => this.space);
  }

  get sessionId(): number | undefined {
    return this.session?.id;
  }

  /** The root that translates all its addresses. */
  get kernelRoot(): number {
    return rootOf(this.#fields.get("kernelRoot"));
  }

  /** The root while it runs in user mode, which without KPTI is the kernel root. */
  get userRoot(): number {
    return rootOf(this.#fields.get("userRoot") ?? 0n) || this.kernelRoot;
  }

  get space(): AddressSpace {
    this.#space ??= this.kernel.space.withRoot(this.kernelRoot);
    return this.#space;
  }

  get imageBase(): bigint | undefined {
    return this.#fields.get("imageBase") || undefined;
  }

  get createTime(): Date | undefined {
    return toDate(this.#fields.get("createTime"));
  }

  /** A process that has ended stays listed while anything refers to it. */
  get exitTime(): Date | undefined {
    return toDate(this.#fields.get("exitTime"));
  }

  *threads(options: WalkOptions = {}): Generator<WindowsThread, void> {
    const { kernel } = this;
    const head = this.address + BigInt(kernel.profile.resolve(PROCESS_STRUCTS).process.fields.threads.offset);
    const linksOffset = BigInt(kernel.profile.resolve(THREAD).thread.fields.links.offset);
    const links = walk(this.#subject("thread list"), options, (damage) => listEntries(kernel.space, head, damage));
    for (const link of links) yield new WindowsThread(kernel, link - linksOffset);
  }

  get vadRoot(): WindowsRegion | undefined {
    return this.#regionOf(this.#fields.get("vadRoot"));
  }

  /** The region that the kernel looked up last. */
  get vadHint(): WindowsRegion | undefined {
    return this.#regionOf(this.#fields.get("vadHint"));
  }

  *regions(options: WalkOptions = {}): Generator<WindowsRegion, void> {
    const vads = walk(this.#subject("VAD tree"), options, (damage) =>
      vadsUnder(this.kernel, damage.attempt(() => this.#fields.get("vadRoot")) ?? 0n, damage),
    );
    for (const vad of vads) yield new WindowsRegion(this.kernel, vad);
  }

  regionAt(address: bigint | number): WindowsRegion | undefined {
    const vad = vadHolding(this.kernel, this.#fields.get("vadRoot"), toU64("the address", address));
    return vad && new WindowsRegion(this.kernel, vad);
  }

  /** Whether the page is present, or a fault on it would succeed. Undefined if the memory does not tell. */
  isValidAddress(address: bigint | number): boolean | undefined {
    const virtual = toU64("the address", address);
    const findVad = () => vadHolding(this.kernel, this.#fields.get("vadRoot"), virtual);
    return unlessDamaged(() => isValidAddress(this.kernel, this.space, virtual, findVad));
  }

  /** A process that has ended has none. */
  get handleTable(): WindowsHandleTable | undefined {
    const address = this.#fields.get("handleTable");
    return address === 0n ? undefined : new WindowsHandleTable(this.kernel, address, this.#subject("handle table"));
  }

  *handles(options: WalkOptions = {}): Generator<Handle, void> {
    const tables = walk(this.#subject("handle table"), options, (damage) => [damage.attempt(() => this.handleTable)]);
    for (const table of tables) yield* table?.handles(options) ?? [];
  }

  /** The object behind a handle. Undefined if the handle is invalid, or the object not of the type that is required. */
  objectOf(handle: number | bigint, type?: string): WindowsObject | undefined;
  objectOf<Typed extends WindowsObject>(handle: number | bigint, type: ObjectClass<Typed>): Typed | undefined;
  objectOf(handle: number | bigint, type?: string | ObjectClass<WindowsObject>): WindowsObject | undefined {
    const number = handleNumber(handle);
    const object = this.handleTable?.find(number)?.object;
    if (object === undefined || type === undefined) return object;
    const kind = typeof type === "string" ? TYPED_OBJECTS.find((typed) => typed.type === type) : type;
    if (kind) return object.as(kind);
    return object.type === type ? object : undefined;
  }

  get #fields() {
    const { profile, space } = this.kernel;
    this.#struct ??= new GuestStruct(profile.resolve(PROCESS_STRUCTS).process, space, this.address);
    return this.#struct;
  }

  #subject(part: string): string {
    return `the ${part} of process ${unlessDamaged(() => this.id) ?? `at ${hex(this.address)}`}`;
  }

  #pebAt(address: bigint, architecture: Architecture): Peb | undefined {
    return address === 0n ? undefined : new Peb(this.space, this.kernel.profile, address, architecture);
  }

  #regionOf(vad: bigint | undefined): WindowsRegion | undefined {
    return vad ? new WindowsRegion(this.kernel, readVad(this.kernel, vad)) : undefined;
  }
}

const TYPED_OBJECTS: readonly ObjectClass<WindowsObject>[] = [WindowsProcess, WindowsThread, WindowsFile];
