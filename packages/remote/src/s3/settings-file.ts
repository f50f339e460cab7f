import { readFileUpTo } from "@guestio/errors";

const MAX_MIB = 16;

/** The text of one of AWS's files, which may be a pipe or a device. */
export function readSettingsFile(path: string): string {
  const bytes = readFileUpTo(path, MAX_MIB * 2 ** 20);
  if (bytes === undefined) throw new Error(`it has more than ${MAX_MIB} MiB`);
  return new TextDecoder().decode(bytes);
}
