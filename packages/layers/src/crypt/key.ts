import { closeSync, openSync, readSync } from "node:fs";
import { toDiskError } from "@guestio/disk";
import { invalidArgument } from "@guestio/errors";

/** Two keys each for AES-128, AES-192 and AES-256. */
const KEY_LENGTHS = [32, 48, 64];
/** More than any key, and a bound for a file such as /dev/urandom that has no end. */
const READ_LIMIT = 1024;

function readStart(path: string): Uint8Array {
  const bytes = new Uint8Array(READ_LIMIT);
  const fd = openSync(path, "r");
  try {
    let length = 0;
    while (length < READ_LIMIT) {
      const count = readSync(fd, bytes, length, READ_LIMIT - length, null);
      if (count === 0) break;
      length += count;
    }
    return bytes.subarray(0, length);
  } finally {
    closeSync(fd);
  }
}

function checkedKey(key: Uint8Array, origin: string): Uint8Array {
  if (KEY_LENGTHS.includes(key.length)) return key;
  const length = key.length === READ_LIMIT ? `${READ_LIMIT} or more` : key.length;
  const newline = key.at(-1) === 0x0a ? ", and ends with a newline" : "";
  key.fill(0);
  const advice = "a key is 32, 48 or 64 raw bytes, as from `head -c 64 /dev/urandom`";
  throw invalidArgument(`crypt: ${origin} has ${length} bytes${newline}; ${advice}`);
}

/** Gives a copy, which the caller wipes. */
export function loadKey(keyFile: string | undefined, key: Uint8Array | undefined): Uint8Array {
  if (key instanceof Uint8Array && keyFile === undefined) return checkedKey(new Uint8Array(key), "the key");
  if (typeof keyFile !== "string" || key !== undefined) {
    throw invalidArgument("crypt: it needs either keyFile, a path, or key, a Uint8Array");
  }
  let bytes: Uint8Array;
  try {
    bytes = readStart(keyFile);
  } catch (error) {
    throw toDiskError(error, `crypt: cannot read the key file ${keyFile}`, "DISK_OPEN_FAILED");
  }
  return checkedKey(bytes, `the key file ${keyFile}`);
}
