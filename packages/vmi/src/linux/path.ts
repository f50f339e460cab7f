// The name that /proc shows for a file, as the kernel's d_path makes it.
import { hex } from "@guestio/errors";
import type { FieldsOf } from "../profile/declaration.ts";
import { corrupt } from "../walk/damage.ts";
import type { GuestStruct } from "../walk/guest-struct.ts";
import type { Kernel } from "./kernel.ts";

const STRUCTS = {
  dentry: {
    struct: "dentry",
    fields: {
      hashed: "d_hash.pprev",
      parent: "d_parent",
      nameLength: "d_name.len",
      name: "d_name.name",
      inode: "d_inode",
      operations: "d_op",
      superBlock: "d_sb",
    },
  },
  operations: { struct: "dentry_operations", fields: { makeName: "d_dname" } },
  inode: { struct: "inode", fields: { number: "i_ino", data: "i_private" } },
  superBlock: { struct: "super_block", fields: { type: "s_type" } },
  fileSystem: { struct: "file_system_type", fields: { name: "name" } },
  mount: {
    struct: "mount",
    fields: {
      parent: "mnt_parent",
      point: "mnt_mountpoint",
      vfsmount: "mnt",
      root: "mnt.mnt_root",
      namespace: "mnt_ns",
    },
  },
} as const;
const NAMESPACES = {
  namespace: { struct: "ns_common", fields: { operations: "ops" } },
  operations: { struct: "proc_ns_operations", fields: { name: "name" } },
} as const;

type Dentry = GuestStruct<FieldsOf<typeof STRUCTS.dentry>>;

const MAX_STEPS = 4096;
const MAX_PATH_SIZE = 2 ** 16;
/** The namespace of a mount that no process can reach: -EINVAL. */
const MNT_NS_INTERNAL = BigInt.asUintN(64, -22n);

function nameOf({ space }: Kernel, dentry: Dentry, room = MAX_PATH_SIZE): string {
  const length = dentry.get("nameLength");
  if (length > room) throw corrupt(`a path has more than ${MAX_PATH_SIZE} bytes`);
  const bytes = Buffer.alloc(Number(length));
  space.readAt(dentry.get("name"), bytes);
  return bytes.toString();
}

/** The name of a file in no directory, which its file system makes up. */
function madeUpName(kernel: Kernel, dentry: Dentry): string {
  const structs = kernel.profile.resolve(STRUCTS);
  const type = kernel.struct(structs.superBlock, dentry.get("superBlock")).get("type");
  const inode = kernel.struct(structs.inode, dentry.get("inode"));
  switch (kernel.string(kernel.struct(structs.fileSystem, type).get("name"))) {
    case "pipefs":
      return `pipe:[${inode.get("number")}]`;
    case "sockfs":
      return `socket:[${inode.get("number")}]`;
    case "anon_inodefs":
      return `anon_inode:${nameOf(kernel, dentry)}`;
    case "pidfs":
      return "anon_inode:[pidfd]";
    case "dmabuf":
      return `/dmabuf:${nameOf(kernel, dentry)}`;
    case "nsfs": {
      const { namespace, operations } = kernel.profile.resolve(NAMESPACES);
      const kind = kernel.struct(operations, kernel.struct(namespace, inode.get("data")).get("operations"));
      return `${kernel.string(kind.get("name"))}:[${inode.get("number")}]`;
    }
    default:
      return `/${nameOf(kernel, dentry)} (deleted)`;
  }
}

function mountAround(kernel: Kernel, vfsmount: bigint): bigint {
  return vfsmount - BigInt(kernel.profile.resolve(STRUCTS).mount.fields.vfsmount.offset);
}

export function isInternalMount(kernel: Kernel, vfsmount: bigint): boolean {
  const { mount } = kernel.profile.resolve(STRUCTS);
  return kernel.struct(mount, mountAround(kernel, vfsmount)).get("namespace") === MNT_NS_INTERNAL;
}

/** The names from the root of the mount's namespace down to the dentry. */
function namesDownTo(kernel: Kernel, vfsmount: bigint, start: bigint): string[] {
  const structs = kernel.profile.resolve(STRUCTS);
  const names: string[] = [];
  let [mountAt, dentryAt, room] = [mountAround(kernel, vfsmount), start, MAX_PATH_SIZE];
  let mount = kernel.struct(structs.mount, mountAt);
  for (let step = 0; step < MAX_STEPS; step++) {
    if (dentryAt === mount.get("root")) {
      if (mount.get("parent") === mountAt) return names.reverse();
      [mountAt, dentryAt] = [mount.get("parent"), mount.get("point")];
      mount = kernel.struct(structs.mount, mountAt);
      continue;
    }
    const dentry = kernel.struct(structs.dentry, dentryAt);
    // The file was moved out of the bind mount through which it was opened. /proc shows only "/" for it.
    if (dentry.get("parent") === dentryAt) return [];
    names.push(nameOf(kernel, dentry, room));
    room -= Number(dentry.get("nameLength"));
    dentryAt = dentry.get("parent");
  }
  throw corrupt(`the path of the dentry at ${hex(start)} has no end after ${MAX_STEPS} steps`);
}

export function pathOf(kernel: Kernel, vfsmount: bigint, dentryAt: bigint): string {
  const structs = kernel.profile.resolve(STRUCTS);
  const dentry = kernel.struct(structs.dentry, dentryAt);
  const isRoot = dentry.get("parent") === dentryAt;
  const operations = dentry.get("operations");
  if (operations !== 0n && kernel.struct(structs.operations, operations).get("makeName") !== 0n) {
    const isMounted = isRoot && kernel.struct(structs.mount, mountAround(kernel, vfsmount)).get("root") === dentryAt;
    if (!isMounted) return madeUpName(kernel, dentry);
  }
  const isDeleted = !isRoot && dentry.get("hashed") === 0n;
  return `/${namesDownTo(kernel, vfsmount, dentryAt).join("/")}${isDeleted ? " (deleted)" : ""}`;
}
