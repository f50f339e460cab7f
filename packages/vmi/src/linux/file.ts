import type { FieldsOf } from "../profile/declaration.ts";
import type { GuestStruct } from "../walk/guest-struct.ts";
import type { Kernel } from "./kernel.ts";
import { isInternalMount, pathOf } from "./path.ts";

const STRUCTS = {
  file: {
    struct: "file",
    fields: {
      mount: "f_path.mnt",
      dentry: "f_path.dentry",
      inode: "f_inode",
      flags: "f_flags",
      mode: "f_mode",
      position: "f_pos",
    },
  },
  backingFile: {
    struct: "backing_file",
    optional: true,
    fields: { mount: { optional: "user_path.mnt" }, dentry: { optional: "user_path.dentry" } },
  },
  inode: { struct: "inode", fields: { mode: "i_mode", number: "i_ino" } },
} as const;

const [FMODE_READ, FMODE_WRITE] = [1n, 2n];
/** It is bit 25 before Linux 6.14 and bit 24 from then on, so the file's mount must confirm it. */
const FMODE_BACKING = 3n << 24n;

/** By the top four bits of an inode's mode. */
const TYPES = { 1: "pipe", 2: "char", 4: "directory", 6: "block", 8: "file", 10: "link", 12: "socket" } as const;
export type LinuxFileType = (typeof TYPES)[keyof typeof TYPES] | "other";

/** An open file, as it was when its first field was asked for. */
export class LinuxFile {
  readonly address: bigint;
  readonly #kernel: Kernel;
  #struct: GuestStruct<FieldsOf<typeof STRUCTS.file>> | undefined;

  constructor(kernel: Kernel, address: bigint) {
    this.address = address;
    this.#kernel = kernel;
  }

  /** As /proc shows it: "/etc/passwd", "/tmp/old (deleted)", "pipe:[1234]". */
  get path(): string {
    const kernel = this.#kernel;
    const [mount, dentry] = [this.#fields.get("mount"), this.#fields.get("dentry")];
    const { backingFile } = kernel.profile.resolve(STRUCTS);
    // overlayfs maps the file of one of its layers, which remembers the path that the process opened.
    if (backingFile && this.#fields.get("mode") & FMODE_BACKING && isInternalMount(kernel, mount)) {
      const backing = kernel.struct(backingFile, this.address);
      const [userMount, userDentry] = [backing.get("mount"), backing.get("dentry")];
      if (userMount && userDentry) return pathOf(kernel, userMount, userDentry);
    }
    return pathOf(kernel, mount, dentry);
  }

  /** An eventfd, an epoll instance and their like are "other". */
  get type(): LinuxFileType {
    const types: Partial<Record<number, LinuxFileType>> = TYPES;
    return types[Number(this.#inode.get("mode") >> 12n)] ?? "other";
  }

  get inode(): bigint {
    return this.#inode.get("number");
  }

  get isReadable(): boolean {
    return (this.#fields.get("mode") & FMODE_READ) !== 0n;
  }

  get isWritable(): boolean {
    return (this.#fields.get("mode") & FMODE_WRITE) !== 0n;
  }

  /** O_APPEND, O_NONBLOCK and the others that `fcntl` gives. */
  get flags(): number {
    return Number(this.#fields.get("flags"));
  }

  get position(): bigint {
    return this.#fields.get("position");
  }

  get #fields() {
    this.#struct ??= this.#kernel.struct(this.#kernel.profile.resolve(STRUCTS).file, this.address);
    return this.#struct;
  }

  get #inode() {
    return this.#kernel.struct(this.#kernel.profile.resolve(STRUCTS).inode, this.#fields.get("inode"));
  }
}
