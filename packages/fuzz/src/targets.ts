import { existsSync } from "node:fs";
import { codeOf, didYouMean, invalidArgument, messageOf } from "@guestio/errors";
import type { IRawProperty } from "fast-check";

/** A target is a fast-check property, and the default export of its module. Ours are no different from a user's. */
export type Target = IRawProperty<unknown[]>;

interface BuiltIn {
  readonly summary: string;
  readonly needsAddon?: boolean;
  load(): Promise<{ default: unknown }>;
}

export const TARGETS: ReadonlyMap<string, BuiltIn> = new Map(
  Object.entries({
    "paged-range": {
      summary: "slices of ranges, and bytes through them",
      load: () => import("./targets/paged-range.ts"),
    },
    "guest-memory": { summary: "every access, on any layout", load: () => import("./targets/guest-memory.ts") },
    "request-buffers": {
      summary: "buffers, cursors, locks and bounce pools",
      load: () => import("./targets/request-buffers.ts"),
    },
    disk: {
      summary: "stacks of formats and layers, with faults and power cuts",
      load: () => import("./targets/disk/disk.ts"),
    },
    recovery: {
      summary: "a client that carries on while media fail, servers are killed and the power is cut",
      load: () => import("./targets/recovery/recovery.ts"),
    },
    virtqueue: {
      summary: "split and packed queues and virtio-blk, with a driver that may go wild",
      load: () => import("./targets/virtio/virtqueue.ts"),
    },
    registers: {
      summary: "virtio over MMIO and PCI under wild accesses, resets and migrations",
      load: () => import("./targets/virtio/registers.ts"),
    },
    "vhost-user": {
      summary: "the server under wrong messages, and the client",
      needsAddon: true,
      load: () => import("./targets/virtio/vhost-user.ts"),
    },
    nvme: {
      summary: "the NVMe controller with failing disks, resets, migrations and a driver that may go wild",
      load: () => import("./targets/nvme/nvme.ts"),
    },
    scsi: {
      summary: "virtio-scsi with a disk and a CD-ROM under wild commands, task management and migrations",
      load: () => import("./targets/scsi/scsi.ts"),
    },
    nbd: {
      summary: "the server under wrong requests, and the client under wrong replies",
      load: () => import("./targets/nbd/nbd.ts"),
    },
    qcow2: { summary: "damaged qcow2 images", load: () => import("./targets/images/qcow2.ts") },
    vhd: { summary: "damaged VHD images", load: () => import("./targets/images/vhd.ts") },
    vhdx: { summary: "damaged VHDX images and logs", load: () => import("./targets/images/vhdx.ts") },
    vmdk: { summary: "damaged VMDK extents and descriptors", load: () => import("./targets/images/vmdk.ts") },
    vdi: { summary: "damaged VDI images", load: () => import("./targets/images/vdi.ts") },
    luks: { summary: "damaged LUKS headers", load: () => import("./targets/images/luks.ts") },
    "job-file": { summary: "fio job files and command lines", load: () => import("./targets/job-file.ts") },
  }),
);

/** A name of ours comes before a file of that name, which `./` tells apart. */
export function checkTargetName(name: string): void {
  if (TARGETS.has(name) || existsSync(name)) return;
  if (/[./]/.test(name)) throw invalidArgument(`${name}: there is no such file`);
  const hint = didYouMean(name, TARGETS.keys()) || ` (there are ${[...TARGETS.keys()].join(", ")})`;
  throw invalidArgument(`there is no fuzz target "${name}"${hint}`);
}

async function importModule(path: string): Promise<{ default?: unknown }> {
  const { importFile } = await import("@guestio/source");
  try {
    return await importFile(path);
  } catch (error) {
    if (codeOf(error) === "INVALID_ARGUMENT" && messageOf(error).startsWith(path)) throw error;
    throw invalidArgument(`${path}: cannot load it: ${messageOf(error).split("\n")[0]}`);
  }
}

export async function loadTarget(name: string): Promise<Target> {
  const target = (await (TARGETS.get(name)?.load() ?? importModule(name))).default as Partial<Target> | undefined;
  if (typeof target?.generate === "function" && typeof target.run === "function") return target as Target;
  throw invalidArgument(`${name}: its default export must be a property, from fc.property or fc.asyncProperty`);
}
