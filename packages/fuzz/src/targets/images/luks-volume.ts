import { createHash, pbkdf2Sync } from "node:crypto";
import { ramDisk } from "@guestio/disk";
import { crypt } from "@guestio/layers";
import { noise } from "@guestio/testing";

// Headers as the LUKS specifications have them, with one keyslot that is as cheap to open as one can be.

export const PASSPHRASE = "passphrase";
export const VOLUME_KEY = noise(1, 64);
export const DATA_OFFSET = 36 * 1024;
const HEADER_SIZE = 16 * 1024;
const KEYSLOT_OFFSET = 2 * HEADER_SIZE;
const SALT = Buffer.from(noise(2, 32));

const derived = (secret: string | Uint8Array, length: number) => pbkdf2Sync(secret, SALT, 1, length, "sha256");

/** A key in one stripe is that stripe. */
async function withKeyslot(header: Uint8Array): Promise<Buffer> {
  const stored = ramDisk(512);
  const slot = crypt(stored, { key: derived(PASSPHRASE, 64) });
  await slot.write(0, Buffer.concat([VOLUME_KEY], 512));
  const bytes = Buffer.concat([header], DATA_OFFSET);
  await stored.read(0, bytes.subarray(KEYSLOT_OFFSET, KEYSLOT_OFFSET + 512));
  await slot.close();
  return bytes;
}

export const LUKS1_FIELDS = {
  version: [6, 2],
  cipher: [8, 4],
  hash: [72, 8],
  data: [104, 4],
  keyLength: [108, 4],
  digestIterations: [164, 4],
  state: [208, 4],
  iterations: [212, 4],
  keyslot: [248, 4],
  stripes: [252, 4],
} as const;

/** All that precedes the data. */
export function luks1Start(): Promise<Buffer> {
  const header = Buffer.alloc(592);
  for (const [offset, text] of [
    [0, "LUKS\xba\xbe\0\x01aes"],
    [40, "xts-plain64"],
    [72, "sha256"],
  ] as const) {
    header.write(text, offset, "latin1");
  }
  header.set(derived(VOLUME_KEY, 20), 112);
  for (const offset of [132, 216]) header.set(SALT, offset);
  const sectors = { data: DATA_OFFSET / 512, keyslot: KEYSLOT_OFFSET / 512 };
  const values = { keyLength: 64, digestIterations: 1, state: 0xac_71f3, iterations: 1, stripes: 1 };
  for (const [field, value] of Object.entries({ ...sectors, ...values })) {
    header.writeUInt32BE(value, LUKS1_FIELDS[field as keyof typeof LUKS1_FIELDS][0]);
  }
  return withKeyslot(header);
}

/** The keyslot has Argon2's members too, for a case that changes its type. */
export function luks2Json(): object {
  const encryption = "aes-xts-plain64";
  const kdf = { type: "pbkdf2", hash: "sha256", iterations: 1, salt: SALT.toString("base64") };
  const area = { type: "raw", offset: String(KEYSLOT_OFFSET), size: "4096", encryption, key_size: 64 };
  const af = { type: "luks1", stripes: 1, hash: "sha256" };
  const segment = { type: "crypt", offset: String(DATA_OFFSET), size: "dynamic", iv_tweak: "0", sector_size: 512 };
  return {
    keyslots: {
      0: { type: "luks2", key_size: 64, priority: 1, af, area, kdf: { ...kdf, time: 1, memory: 8, cpus: 1 } },
    },
    segments: { 0: { ...segment, encryption } },
    digests: { 0: { ...kdf, keyslots: ["0"], segments: ["0"], digest: derived(VOLUME_KEY, 32).toString("base64") } },
    config: { requirements: {} },
  };
}

/** All that precedes the data. */
export function luks2Start(json: string): Promise<Buffer> {
  const copies = ["LUKS", "SKUL"].map((magic, index) => {
    const header = Buffer.alloc(HEADER_SIZE);
    header.write(`${magic}\xba\xbe\0\x02`, "latin1");
    header.writeBigUInt64BE(BigInt(HEADER_SIZE), 8);
    header.write("sha256", 72);
    header.writeBigUInt64BE(BigInt(index * HEADER_SIZE), 256);
    header.write(json, 4096);
    createHash("sha256").update(header).digest().copy(header, 448);
    return header;
  });
  return withKeyslot(Buffer.concat(copies));
}
