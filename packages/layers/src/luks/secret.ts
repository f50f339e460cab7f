import { open } from "node:fs/promises";
import { toDiskError } from "@guestio/disk";
import { invalidArgument } from "@guestio/errors";

/** As in cryptsetup. It also ends the reading of a file such as /dev/urandom. */
const MAX_LENGTH = 8 * 2 ** 20;

/** Exactly one of these is given. */
export interface SecretOptions {
  /** A file that holds the passphrase, with or without a line end after it. */
  readonly passphraseFile?: string | undefined;
  /** A file of which every byte counts, as for cryptsetup's `--key-file`. */
  readonly keyFile?: string | undefined;
  /** The passphrase itself. Text is taken as UTF-8. */
  readonly passphrase?: string | Uint8Array | undefined;
}

/** What to try as the passphrase, in this order. They are copies, which the caller wipes. */
export async function loadSecrets({ passphraseFile, keyFile, passphrase }: SecretOptions): Promise<Uint8Array[]> {
  const [given, ...others] = [passphraseFile, keyFile, passphrase].filter((value) => value !== undefined);
  if (others.length > 0 || !(typeof given === "string" || passphrase instanceof Uint8Array)) {
    throw invalidArgument("luks: it needs one of passphraseFile and keyFile, which are paths, and passphrase");
  }
  const whole = passphrase === undefined ? await readSecret(given as string) : Buffer.from(passphrase);
  if (whole.length === 0) throw invalidArgument("luks: the passphrase is empty");
  if (passphraseFile === undefined || whole.at(-1) !== 0x0a) return [whole];
  // The line end is no part of a passphrase that was typed, but it is if cryptsetup was given this file.
  return [whole.subarray(0, whole.at(-2) === 0x0d ? -2 : -1), whole].filter(({ length }) => length > 0);
}

/** The file may be a pipe, whose length is not known beforehand. */
async function readSecret(path: string): Promise<Uint8Array> {
  const bytes = Buffer.alloc(MAX_LENGTH + 1);
  let length = 0;
  try {
    await using handle = await open(path);
    while (length < bytes.length) {
      const { bytesRead } = await handle.read(bytes, length, bytes.length - length, null);
      if (bytesRead === 0) return bytes.subarray(0, length);
      length += bytesRead;
    }
  } catch (error) {
    bytes.fill(0);
    throw toDiskError(error, `luks: cannot read ${path}`, "DISK_OPEN_FAILED");
  }
  bytes.fill(0);
  throw invalidArgument(`luks: ${path} has more than ${MAX_LENGTH} bytes`);
}
