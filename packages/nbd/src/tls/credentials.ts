// Certificates and pre-shared keys, in the files that QEMU, nbdkit and libnbd use. No message ever quotes their content.
import { existsSync, statSync } from "node:fs";
import { join } from "node:path";
import { invalidArgument, messageOf, readFileUpTo } from "@guestio/errors";

const MAX_FILE_BYTES = 16 * 2 ** 20;
// What every version of OpenSSL takes.
const MAX_KEY_BYTES = 256;
const MAX_USER_BYTES = 127;

export interface Certificates {
  readonly ca: Buffer | undefined;
  readonly crl: Buffer | undefined;
  readonly cert: Buffer | undefined;
  readonly key: Buffer | undefined;
}

function read(path: string): Buffer {
  let bytes: Buffer | undefined;
  try {
    bytes = readFileUpTo(path, MAX_FILE_BYTES);
  } catch (error) {
    throw invalidArgument(`${path}: TLS cannot read it: ${messageOf(error)}`);
  }
  if (bytes === undefined) throw invalidArgument(`${path}: a file for TLS may have ${MAX_FILE_BYTES} bytes`);
  return bytes;
}

/** Node skips in silence what it cannot parse as an authority, and takes an empty file for none at all. */
function readPem(path: string, label: string): Buffer {
  const bytes = read(path);
  if (bytes.includes(`${label}-----`)) return bytes;
  throw invalidArgument(`${path}: it holds no ${label.toLowerCase()} in PEM format`);
}

/** A server needs its certificate. A client may have none, and `needsAuthority` is for whoever verifies its peer. */
export function readCertificates(folder: string, side: "server" | "client", needsAuthority: boolean): Certificates {
  const [certPath, keyPath, crlPath] = [`${side}-cert.pem`, `${side}-key.pem`, "ca-crl.pem"].map((name) =>
    join(folder, name),
  ) as [string, string, string];
  const hasOwn = side === "server" || existsSync(certPath) || existsSync(keyPath);
  return {
    cert: hasOwn ? readPem(certPath, "CERTIFICATE") : undefined,
    key: hasOwn ? readPem(keyPath, "PRIVATE KEY") : undefined,
    ca: needsAuthority ? readPem(join(folder, "ca-cert.pem"), "CERTIFICATE") : undefined,
    crl: needsAuthority && existsSync(crlPath) ? readPem(crlPath, "X509 CRL") : undefined,
  };
}

/** Reads lines of `USER:HEXKEY`, as psktool writes them. QEMU names the folder, in which the file is `keys.psk`. */
export function readKeys(given: string): Map<string, Buffer> {
  const path = existsSync(given) && statSync(given).isDirectory() ? join(given, "keys.psk") : given;
  const keys = new Map<string, Buffer>();
  for (const [index, line] of read(path).toString().split("\n").entries()) {
    if (line.trim() === "") continue;
    const wrong = (problem: string) => invalidArgument(`${path}: line ${index + 1} ${problem}`);
    const [, user, hex] = /^([^:\0]+):([0-9a-f]+)$/i.exec(line.trim()) ?? [];
    if (user === undefined || hex === undefined || hex.length % 2 !== 0)
      throw wrong("is not USER:KEY, with the key in hex");
    if (Buffer.byteLength(user) > MAX_USER_BYTES) throw wrong(`has a user name of more than ${MAX_USER_BYTES} bytes`);
    if (hex.length > 2 * MAX_KEY_BYTES) throw wrong(`has a key of more than ${MAX_KEY_BYTES} bytes`);
    if (keys.has(user)) throw wrong("names a user for the second time");
    keys.set(user, Buffer.from(hex, "hex"));
  }
  if (keys.size === 0) throw invalidArgument(`${path}: it holds no pre-shared key`);
  return keys;
}

/** In TLS 1.3 a pre-shared key goes only with SHA-256. The last is for 1.2, and keeps old sessions secret too. */
export const PSK_CIPHERS = "TLS_AES_128_GCM_SHA256:TLS_CHACHA20_POLY1305_SHA256:ECDHE-PSK-CHACHA20-POLY1305";
export const MIN_VERSION = "TLSv1.2";

/** OpenSSL's own message has several lines, and names its source files. */
export const reasonOf = (error: unknown): string =>
  (error as { reason?: string } | undefined)?.reason ?? messageOf(error);
