import { hex } from "@guestio/errors";
import { PAGE_SIZE } from "@guestio/guestmem";
import { unlessDamaged } from "../errors.ts";
import type { AddressSpace } from "../paging/address-space.ts";
import { corrupt, type DamageReport, type WalkOptions, walk } from "../walk/damage.ts";
import { listEntries } from "../walk/list.ts";
import { LinuxFile } from "./file.ts";
import { handlesIn, type LinuxHandle } from "./file-table.ts";
import { readUntilNul } from "./kernel.ts";
import { pathOf } from "./path.ts";
import { type LinuxRegion, regionsOf } from "./region.ts";
import { LinuxThread, TASK_STRUCTS, Task } from "./thread.ts";

const STRUCTS = {
  credentials: { struct: "cred", fields: { userId: "uid", effectiveUserId: "euid", groupId: "gid" } },
  memory: {
    struct: "mm_struct",
    fields: {
      root: "pgd",
      argumentsStart: "arg_start",
      argumentsEnd: "arg_end",
      environmentStart: "env_start",
      environmentEnd: "env_end",
      program: "exe_file",
    },
  },
  fs: { struct: "fs_struct", fields: { mount: "pwd.mnt", dentry: "pwd.dentry" } },
  signal: { struct: "signal_struct", fields: { threads: "thread_head" } },
} as const;

/** `execve` takes at most 6 MiB. */
const MAX_ARGUMENTS_SIZE = 2n ** 23n;

/** A thread group, by its leader. Ids are those outside all namespaces. */
export class LinuxProcess extends Task {
  #space: AddressSpace | undefined;

  get parentId(): number {
    return new LinuxThread(this.kernel, this.fields.get("parent")).processId;
  }

  get userId(): number {
    return Number(this.#credentials.get("userId"));
  }

  get effectiveUserId(): number {
    return Number(this.#credentials.get("effectiveUserId"));
  }

  get groupId(): number {
    return Number(this.#credentials.get("groupId"));
  }

  /** Its addresses and the kernel's. A kernel thread and a zombie have none of their own. */
  get space(): AddressSpace | undefined {
    const { space } = this.kernel;
    const memory = this.#space ? undefined : this.#memory;
    if (memory) this.#space = space.withRoot(space.translate(memory.get("root")));
    return this.#space;
  }

  /** As /proc/PID/cmdline has them. They lie in the process's own memory, so it may have changed them. */
  get arguments(): string[] | undefined {
    const [memory, space] = [this.#memory, this.space];
    if (memory === undefined || space === undefined) return undefined;
    const [start, end] = [memory.get("argumentsStart"), memory.get("argumentsEnd")];
    if (start >= end) return [];
    if (end - start > MAX_ARGUMENTS_SIZE) throw corrupt(`the arguments run from ${hex(start)} to ${hex(end)}`);
    const bytes = Buffer.alloc(Number(end - start));
    space.readAt(start, bytes);
    if (bytes.at(-1) === 0) return bytes.subarray(0, -1).toString().split("\0");
    // A title that `setproctitle` wrote over the last NUL may run on into the environment.
    const limit = memory.get("environmentStart") === end ? memory.get("environmentEnd") : end;
    return [readUntilNul(space, start, Math.min(Number(limit - start), PAGE_SIZE)).toString()];
  }

  /** The arguments, with spaces between them. */
  get commandLine(): string | undefined {
    return this.arguments?.join(" ").trimEnd();
  }

  /** The path of the program that it runs. */
  get imagePath(): string | undefined {
    const program = this.#memory?.get("program");
    return program ? new LinuxFile(this.kernel, program).path : undefined;
  }

  get workingDirectory(): string | undefined {
    const fs = this.fields.get("fs");
    if (fs === 0n) return undefined;
    const directory = this.kernel.struct(this.#structs.fs, fs);
    return pathOf(this.kernel, directory.get("mount"), directory.get("dentry"));
  }

  /** The leader is the first. */
  *threads(options: WalkOptions = {}): Generator<LinuxThread, void> {
    const { kernel } = this;
    const nodeOffset = BigInt(kernel.profile.resolve(TASK_STRUCTS).task.fields.threadNode.offset);
    const nodes = this.#walk("thread list", "signal", options, (signal, damage) =>
      listEntries(kernel.space, signal + BigInt(this.#structs.signal.fields.threads.offset), damage),
    );
    for (const node of nodes) yield new LinuxThread(kernel, node - nodeOffset);
  }

  /** In order of address. */
  regions(options: WalkOptions = {}): Generator<LinuxRegion, void> {
    return this.#walk("memory map", "memory", options, (memory, damage) => regionsOf(this.kernel, memory, damage));
  }

  /** Its open files, in order of descriptor. */
  handles(options: WalkOptions = {}): Generator<LinuxHandle, void> {
    return this.#walk("file table", "files", options, (files, damage) => handlesIn(this.kernel, files, damage));
  }

  /** Walks what a field points to. A null pointer has no items. */
  #walk<Item>(
    part: string,
    field: "signal" | "memory" | "files",
    options: WalkOptions,
    itemsOf: (pointer: bigint, damage: DamageReport) => Iterable<Item>,
  ): Generator<Item, void> {
    const subject = `the ${part} of process ${unlessDamaged(() => this.id) ?? `at ${hex(this.address)}`}`;
    return walk(subject, options, (damage) => {
      const pointer = damage.attempt(() => this.fields.get(field));
      return pointer ? itemsOf(pointer, damage) : [];
    });
  }

  get #structs() {
    return this.kernel.profile.resolve(STRUCTS);
  }

  get #credentials() {
    return this.kernel.struct(this.#structs.credentials, this.fields.get("credentials"));
  }

  get #memory() {
    const memory = this.fields.get("memory");
    return memory === 0n ? undefined : this.kernel.struct(this.#structs.memory, memory);
  }
}
