import { open } from "node:fs/promises";
import { dirname } from "node:path";
import { codeOf } from "@guestio/errors";

/** Makes the name of a new or renamed file durable, which a flush of the file does not. */
export async function syncFolderOf(path: string): Promise<void> {
  const folder = await open(dirname(path), "r").catch((error: unknown) => {
    // A process may be allowed to write into a folder, but not to read it.
    if (codeOf(error) !== "EACCES" && codeOf(error) !== "EPERM") throw error;
  });
  await folder?.sync().finally(() => folder.close());
}
