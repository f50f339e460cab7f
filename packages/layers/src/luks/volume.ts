import { getHashes } from "node:crypto";
import { type Disk, DiskError, roundUp } from "@guestio/disk";

/*
 *     | header | keyslot | keyslot | ... | data |
 *
 * The data is encrypted with the volume key. Each keyslot holds that key, spread over many stripes and encrypted with a
 * key that is derived from one passphrase. A digest in the header tells the right volume key from a wrong one.
 */

const CIPHER = "aes-xts-plain64";
export const SECTOR_SIZE = 512;

const DIGEST_LENGTHS = new Map(
  Object.entries({ sha1: 20, sha224: 28, sha256: 32, sha384: 48, sha512: 64, ripemd160: 20 }),
);
const KEY_LENGTHS = [32, 48, 64];
/** Both specifications fix this number. */
const MAX_STRIPES = 4000;
const MAX_ITERATIONS = 2 ** 31 - 1;

export interface Pbkdf2 {
  readonly type: "pbkdf2";
  readonly hash: string;
  readonly iterations: number;
  readonly salt: Uint8Array;
}

export interface Argon2 {
  readonly type: "argon2i" | "argon2id";
  readonly passes: number;
  /** In bytes. */
  readonly memory: number;
  readonly lanes: number;
  readonly salt: Uint8Array;
}

export interface Keyslot {
  readonly number: number;
  readonly derivation: Pbkdf2 | Argon2;
  /** Where the stripes are, how they are encrypted, and with how long a key. */
  readonly offset: number;
  readonly cipher: string;
  readonly slotKeyLength: number;
  readonly stripes: number;
  readonly stripeHash: string;
  readonly volumeKeyLength: number;
  readonly digest: Pbkdf2 & { readonly bytes: Uint8Array };
}

/** What both versions of the header say. */
export interface Volume {
  readonly cipher: string;
  readonly dataOffset: number;
  /** Undefined if the data goes on to the disk's end. */
  readonly dataSize: number | undefined;
  readonly sectorSize: number;
  readonly ivOffset: number;
  /** In the order in which to try them. */
  readonly keyslots: readonly Keyslot[];
}

export const corrupt = (disk: Disk, problem: string): DiskError =>
  new DiskError("DISK_CORRUPT", `${disk.name}: corrupt LUKS header: ${problem}`);

export const unsupported = (disk: Disk, what: string): DiskError =>
  new DiskError("DISK_UNSUPPORTED", `${disk.name}: ${what} is not supported`);

export const isKnownHash = (hash: string): boolean => DIGEST_LENGTHS.has(hash) && getHashes().includes(hash);

/** Of a known hash. */
export const digestLengthOf = (hash: string): number => DIGEST_LENGTHS.get(hash) as number;

export const stripesLengthOf = ({ stripes, volumeKeyLength }: Keyslot): number =>
  roundUp(stripes * volumeKeyLength, SECTOR_SIZE);

/** Refuses a volume whose data cannot be shown, before any time is spent on its key. */
export function checkVolume(
  disk: Disk,
  { cipher, dataOffset, dataSize, sectorSize, ivOffset, keyslots }: Volume,
): void {
  if (cipher !== CIPHER) throw unsupported(disk, `the LUKS cipher ${JSON.stringify(cipher)}, unlike ${CIPHER},`);
  if (![512, 1024, 2048, 4096].includes(sectorSize)) throw corrupt(disk, `the sector size is ${sectorSize}`);
  if (
    dataOffset % SECTOR_SIZE !== 0 ||
    (dataSize ?? 0) % sectorSize !== 0 ||
    dataOffset + (dataSize ?? 0) > disk.size
  ) {
    throw corrupt(disk, `the data at ${dataOffset} is misaligned, or reaches beyond the disk's end, ${disk.size}`);
  }
  if (ivOffset > 2 ** 52 || ivOffset % (sectorSize / SECTOR_SIZE) !== 0)
    throw unsupported(disk, `a LUKS tweak of ${ivOffset}`);
  for (const keyslot of keyslots) {
    const { number, offset, stripes } = keyslot;
    if (stripes < 1 || stripes > MAX_STRIPES) throw corrupt(disk, `keyslot ${number} has ${stripes} stripes`);
    // Otherwise a write to the data could destroy the key.
    if (offset === 0 || offset + stripesLengthOf(keyslot) > dataOffset) {
      throw corrupt(disk, `keyslot ${number}, at ${offset}, is not between the header and the data`);
    }
  }
}

/** Why a keyslot cannot be tried, if it cannot. Another may open the volume all the same. */
export function problemOf({ cipher, derivation, digest, stripeHash, slotKeyLength, volumeKeyLength }: Keyslot) {
  const rounds = derivation.type === "pbkdf2" ? [derivation, digest] : [digest];
  const hash = [stripeHash, ...rounds.map(({ hash }) => hash)].find((name) => !isKnownHash(name));
  const length = [slotKeyLength, volumeKeyLength].find((bytes) => !KEY_LENGTHS.includes(bytes));
  const count = rounds.find(({ iterations }) => iterations < 1 || iterations > MAX_ITERATIONS)?.iterations;
  if (cipher !== CIPHER) return `has the cipher ${JSON.stringify(cipher)}, which is not supported`;
  if (hash !== undefined) return `has the hash ${JSON.stringify(hash)}, which is not supported`;
  if (length !== undefined) return `has a key of ${length} bytes, which is not supported`;
  return count === undefined ? undefined : `asks for ${count} iterations, which is not from 1 to ${MAX_ITERATIONS}`;
}
