import { createHash, timingSafeEqual } from "node:crypto";
import { type Disk, DiskError, toDiskError } from "@guestio/disk";
import { u32be } from "@guestio/layout";
import { openCipher } from "../crypt/cipher.ts";
import { deriveKey, workOf } from "./derive.ts";
import { readBytes } from "./detect.ts";
import { digestLengthOf, type Keyslot, problemOf, SECTOR_SIZE, stripesLengthOf } from "./volume.ts";

interface Budget {
  readonly maxMemory: number;
  /** For all attempts together. */
  readonly maxWork: number;
}

/** The volume key, which the caller wipes, from the first keyslot that one of `secrets` opens. */
export async function unlock(
  disk: Disk,
  keyslots: readonly Keyslot[],
  secrets: readonly Uint8Array[],
  { maxMemory, maxWork }: Budget,
): Promise<Uint8Array> {
  const skipped = new Map<number, string>();
  let workLeft = maxWork;
  let attempts = 0;

  /** Takes an attempt's work from the budget, or says why it cannot. */
  function charge({ derivation, slotKeyLength, digest }: Keyslot): string | undefined {
    if (derivation.type !== "pbkdf2" && derivation.memory > maxMemory) {
      return `needs ${derivation.memory} bytes of memory, and max-memory (maxMemory) is ${maxMemory}`;
    }
    const work = workOf(derivation, slotKeyLength) + workOf(digest, digest.bytes.length);
    if (work > workLeft) {
      return `needs ${Math.ceil(work)} units of work, and max-work (maxWork) leaves ${Math.floor(workLeft)}`;
    }
    workLeft -= work;
    return undefined;
  }

  for (const secret of secrets) {
    for (const keyslot of keyslots) {
      const problem = problemOf(keyslot) ?? charge(keyslot);
      if (problem) {
        skipped.set(keyslot.number, `keyslot ${keyslot.number} ${problem}`);
        continue;
      }
      attempts++;
      const key = await tryKeyslot(disk, keyslot, secret);
      if (key) return key;
    }
  }
  const reasons = [...skipped.values()].join("; ");
  if (attempts === 0) {
    throw new DiskError(
      "DISK_UNSUPPORTED",
      `${disk.name}: no LUKS keyslot can be tried: ${reasons || "none is in use"}`,
    );
  }
  const afterword = reasons && `, or is for a keyslot that was skipped: ${reasons}`;
  throw new DiskError("DISK_OPEN_FAILED", `${disk.name}: the LUKS passphrase is wrong${afterword}`);
}

async function tryKeyslot(disk: Disk, keyslot: Keyslot, secret: Uint8Array): Promise<Uint8Array | undefined> {
  const stripes = await readBytes(disk, keyslot.offset, stripesLengthOf(keyslot));
  const slotKey = await deriveKey(keyslot.derivation, secret, keyslot.slotKeyLength).catch((error: unknown) => {
    throw toDiskError(error, `${disk.name}: cannot derive the key of keyslot ${keyslot.number}`, "DISK_OPEN_FAILED");
  });
  const cipher = openCipher({ key: slotKey, direction: "decrypt", unitSize: SECTOR_SIZE, tweakStep: 1 });
  slotKey.fill(0);
  try {
    cipher.transform(stripes, 0);
  } finally {
    cipher.close();
  }
  const key = mergeStripes(stripes, keyslot);
  stripes.fill(0);
  const { digest } = keyslot;
  if (timingSafeEqual(await deriveKey(digest, key, digest.bytes.length), digest.bytes)) return key;
  key.fill(0);
  return undefined;
}

/** Undoes the anti-forensic split, after which the loss of any one stripe loses the key (LUKS1, 2.4). */
function mergeStripes(material: Uint8Array, { stripes, stripeHash, volumeKeyLength: length }: Keyslot): Uint8Array {
  const key = new Uint8Array(length);
  for (let stripe = 0; stripe < stripes; stripe++) {
    if (stripe > 0) diffuse(key, stripeHash);
    for (let at = 0; at < length; at++) key[at] = (key[at] as number) ^ (material[stripe * length + at] as number);
  }
  return key;
}

/** Replaces each piece of a digest's length with the digest of its number and itself. */
function diffuse(bytes: Uint8Array, hash: string): void {
  const pieceLength = digestLengthOf(hash);
  for (let at = 0; at < bytes.length; at += pieceLength) {
    const piece = bytes.subarray(at, at + pieceLength);
    const digest = createHash(hash)
      .update(u32be.encode(at / pieceLength))
      .update(piece)
      .digest();
    digest.copy(piece);
    digest.fill(0);
  }
}
