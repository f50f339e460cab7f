import { constants } from "node:fs";
import { type FileHandle, open, stat } from "node:fs/promises";
import { getSystemErrorMap } from "node:util";
import { codeOf } from "@guestio/errors";
import type { Alignment } from "@guestio/native";
import { DiskError, toDiskError } from "../../errors.ts";
import { lockFile } from "./lock.ts";
import { isKnownToPunchHoles, probeAlignment, probeBlockDevice } from "./probe.ts";

export interface OpenMode {
  readonly direct: boolean;
  readonly readOnly: boolean;
  readonly shared: boolean;
  readonly sync?: "sync" | "dsync";
}

/** A file or block device that is open and locked, with what was learnt about it. */
export interface HostFile extends OpenMode {
  readonly path: string;
  readonly handle: FileHandle;
  readonly isBlockDevice: boolean;
  readonly length: number;
  readonly sectorSize: number;
  readonly physicalSectorSize: number;
  readonly alignment: Alignment;
  readonly punchesHoles: boolean;
}

/** Node closes a handle that it collects, which would drop the lock at a moment that nobody chose. */
const openHandles = new Set<FileHandle>();

export function closeHostFile({ handle }: HostFile): Promise<void> {
  openHandles.delete(handle);
  return handle.close();
}

export async function openHostFile(path: string, mode: OpenMode): Promise<HostFile> {
  let handle: FileHandle | undefined;
  try {
    // The type is checked before opening, because opening a pipe would hang.
    const status = await stat(path);
    if (!status.isFile() && !status.isBlockDevice()) {
      const what = status.isDirectory() ? "a directory" : "neither a file nor a block device";
      throw new DiskError("DISK_OPEN_FAILED", `${path}: cannot open it as a disk: it is ${what}`);
    }
    const access = mode.readOnly ? constants.O_RDONLY : constants.O_RDWR;
    const durability = mode.sync === undefined ? 0 : mode.sync === "sync" ? constants.O_SYNC : constants.O_DSYNC;
    handle = await open(path, access | durability | (mode.direct ? constants.O_DIRECT : 0));
    await lockFile(path, handle.fd, mode.readOnly, mode.shared);
    const file = await examine(path, handle, mode);
    openHandles.add(handle);
    return file;
  } catch (error) {
    await handle?.close();
    if (!handle && mode.direct && codeOf(error) === "EINVAL") {
      throw new DiskError("DISK_UNSUPPORTED", `${path}: its file system has no direct IO`, { cause: error });
    }
    throw openFailure(path, "open", error);
  }
}

/** Node's messages repeat the path and name the system call, so this builds a shorter one. */
export function openFailure(path: string, verb: string, error: unknown): DiskError {
  const [code, text] = getSystemErrorMap().get((error as NodeJS.ErrnoException).errno ?? 0) ?? [];
  if (code === undefined) return toDiskError(error, `${path}: cannot ${verb} it`, "DISK_OPEN_FAILED");
  const diskCode = toDiskError(error, path, "DISK_OPEN_FAILED").code;
  return new DiskError(diskCode, `${path}: cannot ${verb} it: ${text} (${code})`, { cause: error });
}

async function examine(path: string, handle: FileHandle, mode: OpenMode): Promise<HostFile> {
  const status = await handle.stat();
  const alignment = mode.direct ? await probeAlignment(handle) : { memory: 1, offset: 1 };
  if (!status.isBlockDevice()) {
    const sizes = { length: status.size, sectorSize: 512, physicalSectorSize: alignment.offset };
    return {
      ...mode,
      ...sizes,
      path,
      handle,
      isBlockDevice: false,
      alignment,
      punchesHoles: await isKnownToPunchHoles(path),
    };
  }
  const { size, sectorSize, physicalSectorSize, readOnly } = probeBlockDevice(handle.fd);
  if (readOnly && !mode.readOnly) {
    throw new DiskError("DISK_READ_ONLY", `${path}: cannot open it for writing: the device is read-only`);
  }
  const sizes = { length: size, sectorSize, physicalSectorSize };
  // Even without O_DIRECT, a device discards and zeroes only whole sectors.
  const deviceAlignment = { memory: alignment.memory, offset: sectorSize };
  return { ...mode, ...sizes, path, handle, isBlockDevice: true, alignment: deviceAlignment, punchesHoles: false };
}
