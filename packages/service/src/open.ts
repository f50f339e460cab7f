import type { Disk } from "@guestio/disk";
import { codeOf, messageOf } from "@guestio/errors";
import { layersWith, type MigratableDisk, openDisk, openForMigration } from "@guestio/source";
import type { DiskSettings } from "./settings.ts";

type Log = (line: string) => void;

export async function openServed(settings: DiskSettings, migrates: boolean, log: Log): Promise<MigratableDisk> {
  const { source, direct = true, readOnly, engine = "adaptive", format, layers, trustBacking, incoming } = settings;
  const options = { direct, readOnly, engine, format, layers, trustBacking };
  try {
    const opened = migrates
      ? await openForMigration(source, { ...options, incoming })
      : { disk: await openDisk(source, options), handOver: undefined };
    warnOfBitmaps(opened.disk, log);
    return opened;
  } catch (thrown) {
    const lacksDirect = direct && codeOf(thrown) === "DISK_UNSUPPORTED" && codeOf((thrown as Error).cause) === "EINVAL";
    if (!lacksDirect) throw thrown;
    log(`${messageOf(thrown)}; using the page cache`);
    return openServed({ ...settings, direct: false }, migrates, log);
  }
}

function warnOfBitmaps(disk: Disk, log: Log): void {
  for (const { name, dirtyBitmaps } of layersWith<Disk & { dirtyBitmaps: number }>(disk, "dirtyBitmaps")) {
    const bitmaps = dirtyBitmaps === 1 ? "its dirty bitmap" : `its ${dirtyBitmaps} dirty bitmaps`;
    log(
      `${name}: the first write destroys ${bitmaps}, so the next backup must be a full one; --read-only or --layer overlay keeps them`,
    );
  }
}
