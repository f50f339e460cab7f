import { hex } from "@guestio/errors";
import { type Handle, WindowsFile, WindowsProcess, type WindowsRegion, WindowsThread } from "@guestio/vmi";

/** A bigint is an address. */
export type Value = string | number | boolean | bigint | Date | undefined;

export interface Column<Subject> {
  /** The key in JSON. */
  readonly key: string;
  /** The heading in a table. Without one, the column is in JSON only. */
  readonly title?: string;
  read(subject: Subject): Value;
}

export interface Owned<Item> {
  readonly process: WindowsProcess;
  readonly item: Item;
}

const OWNER: Column<Owned<unknown>>[] = [
  { key: "pid", title: "PID", read: ({ process }) => process.id },
  { key: "process", title: "PROCESS", read: ({ process }) => process.name },
];

export const PROCESS_COLUMNS: Column<WindowsProcess>[] = [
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

export const THREAD_COLUMNS: Column<Owned<WindowsThread>>[] = [
  ...OWNER,
  { key: "tid", title: "TID", read: ({ item }) => item.id },
  { key: "state", title: "STATE", read: ({ item }) => item.state },
  { key: "address", title: "ADDRESS", read: ({ item }) => item.address },
  { key: "startAddress", title: "START", read: ({ item }) => item.startAddress },
  { key: "teb", title: "TEB", read: ({ item }) => item.teb },
  { key: "createTime", title: "CREATED", read: ({ item }) => item.createTime },
];

export const REGION_COLUMNS: Column<Owned<WindowsRegion>>[] = [
  ...OWNER,
  { key: "start", title: "START", read: ({ item }) => item.start },
  { key: "end", title: "END", read: ({ item }) => item.end },
  { key: "kind", title: "KIND", read: ({ item }) => item.kind },
  { key: "protection", title: "PROTECTION", read: ({ item }) => item.protection },
  { key: "address", read: ({ item }) => item.address },
  { key: "file", title: "FILE", read: ({ item }) => item.file?.name },
];

export const HANDLE_COLUMNS: Column<Owned<Handle>>[] = [
  ...OWNER,
  { key: "handle", title: "HANDLE", read: ({ item }) => hex(item.value) },
  { key: "type", title: "TYPE", read: ({ item }) => item.object.type },
  { key: "access", title: "ACCESS", read: ({ item }) => hex(item.access) },
  { key: "object", title: "OBJECT", read: ({ item }) => item.object.address },
  {
    key: "id",
    title: "ID",
    read: ({ item: { object } }) => (object.as(WindowsProcess) ?? object.as(WindowsThread))?.id,
  },
  { key: "device", title: "DEVICE", read: ({ item }) => item.object.as(WindowsFile)?.deviceName },
  {
    key: "name",
    title: "NAME",
    read: ({ item: { object } }) => (object.as(WindowsFile) ?? object.as(WindowsProcess) ?? object).name,
  },
];
