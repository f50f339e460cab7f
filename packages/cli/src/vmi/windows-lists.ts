import { hex } from "@guestio/errors";
import {
  type Handle,
  type Windows,
  WindowsFile,
  type WindowsModule,
  WindowsProcess,
  type WindowsRegion,
  WindowsThread,
} from "@guestio/vmi";
import { type ListName, ofEachProcess, ofProcesses, type PrintList } from "./lists.ts";
import type { Column } from "./rows.ts";

const PROCESS_COLUMNS: Column<WindowsProcess>[] = [
  { key: "pid", title: "PID", read: (process) => process.id },
  { key: "ppid", title: "PPID", read: (process) => process.parentId },
  { key: "name", title: "NAME", read: (process) => process.name },
  { key: "architecture", title: "ARCH", read: (process) => process.architecture },
  { key: "wow64", read: (process) => process.isWow64 },
  { key: "session", title: "SESSION", read: (process) => process.sessionId },
  { key: "address", title: "ADDRESS", read: (process) => process.address },
  { key: "kernelRoot", read: (process) => hex(process.kernelRoot) },
  { key: "userRoot", read: (process) => hex(process.userRoot) },
  { key: "imageBase", read: (process) => process.imageBase },
  { key: "peb", read: (process) => process.peb?.address },
  { key: "createTime", title: "CREATED", read: (process) => process.createTime },
  { key: "exitTime", title: "EXITED", read: (process) => process.exitTime },
  { key: "imagePath", read: (process) => process.peb?.imagePath },
  { key: "commandLine", title: "COMMAND LINE", read: (process) => process.peb?.commandLine },
];

const THREAD_COLUMNS: Column<WindowsThread>[] = [
  { key: "tid", title: "TID", read: (thread) => thread.id },
  { key: "state", title: "STATE", read: (thread) => thread.state },
  { key: "address", title: "ADDRESS", read: (thread) => thread.address },
  { key: "startAddress", title: "START", read: (thread) => thread.startAddress },
  { key: "teb", title: "TEB", read: (thread) => thread.teb },
  { key: "createTime", title: "CREATED", read: (thread) => thread.createTime },
];

const REGION_COLUMNS: Column<WindowsRegion>[] = [
  { key: "start", title: "START", read: (region) => region.start },
  { key: "end", title: "END", read: (region) => region.end },
  { key: "kind", title: "KIND", read: (region) => region.kind },
  { key: "protection", title: "PROTECTION", read: (region) => region.protection },
  { key: "address", read: (region) => region.address },
  { key: "file", title: "FILE", read: (region) => region.file?.name },
];

const HANDLE_COLUMNS: Column<Handle>[] = [
  { key: "handle", title: "HANDLE", read: (handle) => hex(handle.value) },
  { key: "type", title: "TYPE", read: (handle) => handle.object.type },
  { key: "access", title: "ACCESS", read: (handle) => hex(handle.access) },
  { key: "object", title: "OBJECT", read: (handle) => handle.object.address },
  {
    key: "id",
    title: "ID",
    read: ({ object }) => (object.as(WindowsProcess) ?? object.as(WindowsThread))?.id,
  },
  { key: "device", title: "DEVICE", read: (handle) => handle.object.as(WindowsFile)?.deviceName },
  {
    key: "name",
    title: "NAME",
    read: ({ object }) => (object.as(WindowsFile) ?? object.as(WindowsProcess) ?? object).name,
  },
];

const MODULE_COLUMNS: Column<WindowsModule>[] = [
  { key: "name", title: "NAME", read: (module) => module.name },
  { key: "base", title: "BASE", read: (module) => module.base },
  { key: "size", title: "SIZE", read: (module) => module.size },
  { key: "address", read: (module) => module.address },
  { key: "path", title: "PATH", read: (module) => module.path },
];

export const WINDOWS_LISTS: Record<ListName, PrintList<Windows>> = {
  ps: ofProcesses(PROCESS_COLUMNS),
  threads: ofEachProcess((process: WindowsProcess, options) => process.threads(options), THREAD_COLUMNS),
  regions: ofEachProcess((process: WindowsProcess, options) => process.regions(options), REGION_COLUMNS),
  handles: ofEachProcess((process: WindowsProcess, options) => process.handles(options), HANDLE_COLUMNS),
  modules: (listing, windows) => listing.print(MODULE_COLUMNS, windows.modules(listing.walkOptions)),
};
