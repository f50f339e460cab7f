import { type Disk, DiskError } from "@guestio/disk";
import { luksVersionOf } from "./detect.ts";
import { readLuks1 } from "./luks1.ts";
import { readLuks2 } from "./luks2.ts";
import { checkVolume, corrupt, unsupported, type Volume } from "./volume.ts";

export async function readVolume(disk: Disk): Promise<Volume> {
  const version = await luksVersionOf(disk);
  // The copy of a LUKS2 header serves even if the first sector is lost.
  const volume = version === 1 ? await readLuks1(disk) : await readLuks2(disk);
  if (!volume) {
    if (version === undefined) throw new DiskError("DISK_OPEN_FAILED", `${disk.name}: not a LUKS volume`);
    throw version === 2 ? corrupt(disk, "neither copy is intact") : unsupported(disk, `LUKS version ${version}`);
  }
  checkVolume(disk, volume);
  return volume;
}
