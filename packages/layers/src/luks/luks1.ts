import type { Disk } from "@guestio/disk";
import { array, bytes, field, struct, u32be, utf8 } from "@guestio/layout";
import { readBytes } from "./detect.ts";
import { corrupt, type Keyslot, SECTOR_SIZE, unsupported, type Volume } from "./volume.ts";

const ACTIVE = 0x00ac_71f3;

const keyslotLayout = struct("LUKS1 keyslot", {
  state: u32be,
  iterations: u32be,
  salt: bytes(32),
  sector: u32be,
  stripes: u32be,
});

const headerLayout = struct("LUKS1 header", {
  cipherName: field(utf8(32), { offset: 8 }),
  cipherMode: utf8(32),
  hash: utf8(32),
  dataSector: u32be,
  keyLength: u32be,
  digest: bytes(20),
  digestSalt: bytes(32),
  digestIterations: u32be,
  uuid: utf8(40),
  keyslots: array(keyslotLayout, 8),
});

export async function readLuks1(disk: Disk): Promise<Volume> {
  const header = headerLayout.decode(await readBytes(disk, 0, headerLayout.size));
  const { hash, keyLength, digestSalt, digestIterations } = header;
  const dataOffset = header.dataSector * SECTOR_SIZE;
  if (dataOffset === 0) throw unsupported(disk, "a LUKS header that is detached from its data");
  if (dataOffset < headerLayout.size) throw corrupt(disk, "the data lies on the header");
  const cipher = `${header.cipherName}-${header.cipherMode}`;
  const keyslots = header.keyslots.flatMap(({ state, iterations, salt, sector, stripes }, number): Keyslot[] => {
    if (state !== ACTIVE) return [];
    const derivation = { type: "pbkdf2", hash, iterations, salt } as const;
    const digest = { ...derivation, iterations: digestIterations, salt: digestSalt, bytes: header.digest };
    const lengths = { slotKeyLength: keyLength, volumeKeyLength: keyLength };
    return [
      { number, derivation, offset: sector * SECTOR_SIZE, cipher, stripes, stripeHash: hash, digest, ...lengths },
    ];
  });
  return { cipher, dataOffset, dataSize: undefined, sectorSize: SECTOR_SIZE, ivOffset: 0, keyslots };
}
