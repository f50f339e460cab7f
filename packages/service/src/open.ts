// From settings to an open disk, wherever moves have taken it.
import type { Disk } from "@guestio/disk";
import { codeOf, messageOf } from "@guestio/errors";
import {
  applyLayers,
  type MigratableDisk,
  type OpenDiskOptions,
  openDisk,
  openForMigration,
  parseLayers,
  splitLayers,
} from "@guestio/source";
import type { HandOver } from "@guestio/virtio";
import { hostFiles as files } from "./files/file-system.ts";
import { checkStillAt, openWhereItIs, type Place } from "./files/move-record.ts";
import { settleIntent } from "./files/snapshot-intent.ts";
import { LiveDisk } from "./live/live-disk.ts";
import type { DiskSettings } from "./settings.ts";

type Log = (line: string) => void;

/** Calls `open` with the options for `place`, and again without direct IO if the file system lacks that. */
async function openAt<Opened>(
  place: Place,
  settings: DiskSettings,
  log: Log,
  open: (source: string, options: OpenDiskOptions & { layers: readonly string[] }) => Promise<Opened>,
): Promise<Opened> {
  const { direct = true, readOnly, engine = "adaptive", trustBacking } = settings;
  const options = { direct, readOnly, engine, trustBacking, format: place.format, layers: place.layers };
  try {
    return await open(place.source, options);
  } catch (thrown) {
    const lacksDirect = direct && codeOf(thrown) === "DISK_UNSUPPORTED" && codeOf((thrown as Error).cause) === "EINVAL";
    if (!lacksDirect) throw thrown;
    log(`${messageOf(thrown)}; using the page cache`);
    return open(place.source, { ...options, direct: false });
  }
}

/** For a server without control: nothing lies between the exports and the disk. */
export async function openPlain(
  settings: DiskSettings,
  migrates: boolean,
  log: Log,
): Promise<MigratableDisk & { place: Place }> {
  const { incoming } = settings;
  const { lasting } = splitLayers(settings.layers ?? []);
  const open = (place: Place) =>
    openAt(place, settings, log, async (source, given) => {
      const options = { ...given, layers: [...given.layers, ...lasting] };
      if (migrates) return openForMigration(source, { ...options, incoming });
      return { disk: await openDisk(source, options), handOver: undefined };
    });
  const { place, opened } = await openWhereItIs(files, settings, open, ({ disk }) => disk.close());
  const { disk, handOver } = opened;
  const tidy = async () => place.file && !disk.readOnly && settleIntent(files, place.file.path);
  try {
    if (handOver?.isHeld !== false) await tidy();
  } catch (error) {
    await disk.close();
    throw error;
  }
  // A snapshot by the other server leaves the name as it is, but a move does not.
  const check = () => checkStillAt(files, settings, { ...place, file: undefined }).then(tidy);
  return { disk, place, handOver: handOver && checking(handOver, check) };
}

/** The disk counts as held only once `check` has passed. */
function checking(handOver: HandOver, check: () => Promise<unknown>): HandOver {
  let isChecking = false;
  return {
    get isHeld() {
      return handOver.isHeld && !isChecking;
    },
    async acquire() {
      isChecking = true;
      try {
        await handOver.acquire();
        await check().catch((error) => handOver.release().then(() => Promise.reject(error)));
      } finally {
        isChecking = false;
      }
    },
    release: () => handOver.release(),
  };
}

export async function openLive(settings: DiskSettings, log: Log): Promise<LiveDisk> {
  const { direct = true, engine = "adaptive", incoming, readOnly } = settings;
  const layers = parseLayers(splitLayers(settings.layers ?? []).lasting, { direct, engine });
  const preview = (place: Place) =>
    openAt(place, settings, log, async (source, options) => {
      return (await openForMigration(source, { ...options, incoming })).disk;
    });
  return LiveDisk.open({
    files,
    settings,
    open: (place) => openAt(place, settings, log, openDisk),
    preview: incoming && !readOnly ? preview : undefined,
    wrap: (disk: Disk) => applyLayers(disk, layers),
  });
}
