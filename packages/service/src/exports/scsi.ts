import { allParts, type Disk } from "@guestio/disk";
import { ScsiCdrom, ScsiDisk, ScsiTarget } from "@guestio/scsi";
import { openDisk } from "@guestio/source";
import { serveVhostUserScsi, type VhostUserScsiOptions } from "@guestio/virtio";
import type { DiskSettings } from "../settings.ts";

/** Serves the disk as LUN 0, and a drive for each disc after it. `close` also closes the discs. */
export async function serveScsi(disk: Disk, socket: string, settings: DiskSettings, options: VhostUserScsiOptions) {
  const { queues, serial, cdrom = [] } = settings;
  const discs: Disk[] = [];
  const closeDiscs = () => allParts(discs.map((disc) => disc.close()));
  try {
    for (const source of cdrom) discs.push(await openDisk(source, { readOnly: true }));
    const target = new ScsiTarget([new ScsiDisk(disk, { serial }), ...discs.map((disc) => new ScsiCdrom(disc))]);
    const server = await serveVhostUserScsi(target, socket, { ...options, queues });
    return { server, close: () => server.close().finally(closeDiscs) };
  } catch (thrown) {
    await closeDiscs();
    throw thrown;
  }
}
