import { hex } from "@guestio/errors";
import type { Linux, LinuxHandle, LinuxModule, LinuxProcess, LinuxRegion, LinuxThread } from "@guestio/vmi";
import { type ListName, ofEachProcess, ofProcesses, type PrintList } from "./lists.ts";
import type { Column } from "./rows.ts";

const PROCESS_COLUMNS: Column<LinuxProcess>[] = [
  { key: "pid", title: "PID", read: (process) => process.id },
  { key: "ppid", title: "PPID", read: (process) => process.parentId },
  { key: "uid", title: "UID", read: (process) => process.userId },
  { key: "euid", read: (process) => process.effectiveUserId },
  { key: "gid", read: (process) => process.groupId },
  { key: "state", title: "STATE", read: (process) => process.state },
  { key: "name", title: "NAME", read: (process) => process.name },
  { key: "kernelThread", read: (process) => process.isKernelThread },
  { key: "address", read: (process) => process.address },
  { key: "root", read: ({ space }) => space && hex(space.root) },
  { key: "createTime", title: "CREATED", read: (process) => process.createTime },
  { key: "imagePath", read: (process) => process.imagePath },
  { key: "workingDirectory", read: (process) => process.workingDirectory },
  { key: "arguments", read: (process) => process.arguments },
  { key: "commandLine", title: "COMMAND LINE", read: (process) => process.commandLine },
];

const THREAD_COLUMNS: Column<LinuxThread>[] = [
  { key: "tid", title: "TID", read: (thread) => thread.id },
  { key: "state", title: "STATE", read: (thread) => thread.state },
  { key: "address", title: "ADDRESS", read: (thread) => thread.address },
  { key: "createTime", title: "CREATED", read: (thread) => thread.createTime },
  { key: "name", title: "NAME", read: (thread) => thread.name },
];

// An inode's number is a string, as it may have more digits than JSON's numbers keep.
const REGION_COLUMNS: Column<LinuxRegion>[] = [
  { key: "start", title: "START", read: (region) => region.start },
  { key: "end", title: "END", read: (region) => region.end },
  { key: "protection", title: "PROTECTION", read: (region) => region.protection },
  { key: "offset", title: "OFFSET", read: (region) => region.fileOffset },
  { key: "address", read: (region) => region.address },
  { key: "inode", read: (region) => region.file?.inode.toString() },
  { key: "file", read: (region) => region.file?.path },
  { key: "name", title: "NAME", read: (region) => region.name },
];

const HANDLE_COLUMNS: Column<LinuxHandle>[] = [
  { key: "fd", title: "FD", read: ({ fd }) => fd },
  { key: "type", title: "TYPE", read: ({ file }) => file.type },
  { key: "access", title: "ACCESS", read: ({ file }) => (file.isReadable ? "r" : "-") + (file.isWritable ? "w" : "-") },
  { key: "flags", read: ({ file }) => hex(file.flags) },
  { key: "position", title: "POSITION", read: ({ file }) => file.position },
  { key: "inode", read: ({ file }) => file.inode.toString() },
  { key: "object", read: ({ file }) => file.address },
  { key: "name", title: "NAME", read: ({ file }) => file.path },
];

const MODULE_COLUMNS: Column<LinuxModule>[] = [
  { key: "name", title: "NAME", read: (module) => module.name },
  { key: "base", title: "BASE", read: (module) => module.base },
  { key: "size", title: "SIZE", read: (module) => module.size },
  { key: "address", read: (module) => module.address },
  { key: "state", title: "STATE", read: (module) => module.state },
];

export const LINUX_LISTS: Record<ListName, PrintList<Linux>> = {
  ps: ofProcesses(PROCESS_COLUMNS),
  threads: ofEachProcess((process: LinuxProcess, options) => process.threads(options), THREAD_COLUMNS),
  regions: ofEachProcess((process: LinuxProcess, options) => process.regions(options), REGION_COLUMNS),
  handles: ofEachProcess((process: LinuxProcess, options) => process.handles(options), HANDLE_COLUMNS),
  modules: (listing, linux) => listing.print(MODULE_COLUMNS, linux.modules(listing.walkOptions)),
};
