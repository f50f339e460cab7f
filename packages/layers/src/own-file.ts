import { open } from "node:fs/promises";
import { syncFolderOf, toDiskError } from "@guestio/disk";
import { codeOf } from "@guestio/errors";

/** Makes the empty file in which a layer keeps its state, unless it is there. */
export async function createIfMissing(path: string, layer: string, mode?: number): Promise<void> {
  try {
    await (await open(path, "wx", mode)).close();
    await syncFolderOf(path);
  } catch (error) {
    if (codeOf(error) !== "EEXIST") throw toDiskError(error, `${path}: cannot make the ${layer}`, "DISK_OPEN_FAILED");
  }
}
