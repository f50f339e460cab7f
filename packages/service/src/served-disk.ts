import { allParts, type Disk } from "@guestio/disk";
import { formatBytes, layersWith } from "@guestio/source";
import { type Export, planExports } from "./exports/kinds.ts";
import { checkFields } from "./fields.ts";
import { openServed } from "./open.ts";
import { DISK_FIELDS, type DiskSettings } from "./settings.ts";

export interface ServingContext {
  readonly log: (line: string) => void;
  /** Puts the disk behind whatever times its requests. */
  watch(disk: Disk): Promise<Disk>;
}

/** One disk with its exports. */
export class ServedDisk {
  readonly disk: Disk;
  readonly exports: Export[] = [];
  readonly #log: (line: string) => void;

  private constructor(disk: Disk, log: (line: string) => void) {
    this.disk = disk;
    this.#log = log;
  }

  static async start(settings: DiskSettings, { log, watch }: ServingContext): Promise<ServedDisk> {
    checkFields("serve", settings, DISK_FIELDS, ["source"]);
    const planned = planExports(settings);
    const migrates = planned.some((plan) => plan.migrates);
    const { disk, handOver } = await openServed(settings, migrates, log);
    let served: ServedDisk | undefined;
    try {
      served = new ServedDisk(await watch(disk), log);
      for (const plan of planned) served.exports.push(await plan.start({ disk: served.disk, settings, handOver, log }));
      return served;
    } catch (thrown) {
      await Promise.allSettled(served?.exports.map((started) => started.close()) ?? []);
      await disk.close();
      throw thrown;
    }
  }

  /** Notices a file or device that has grown, and says what came of it. */
  pickUpSize(): string {
    const { disk } = this;
    const before = disk.size;
    disk.refreshSize();
    if (disk.size === before) return `the size is still ${formatBytes(before)}`;
    return [`the size is now ${formatBytes(disk.size)}`, ...this.exports.map((one) => one.announceSize())].join("; ");
  }

  /** False if the disk has no layer that can lose power. */
  async cutPower(): Promise<boolean> {
    const volatile = layersWith(this.disk, "powerCut");
    // Outermost first, as what survives in one cache falls into the next.
    for (const layer of volatile) await layer.powerCut();
    return volatile.length > 0;
  }

  /** Ends the exports, drains, flushes and closes. */
  async close(): Promise<void> {
    const { disk } = this;
    try {
      const closed = allParts(this.exports.map((one) => one.close()));
      // Requests that hang must go on. A user's layer may count faults and have nothing to clear.
      for (const layer of layersWith(disk, "faultCount")) layer.clear?.();
      await closed;
      const isOff = layersWith(disk, "powerCut").some((layer) => layer.hasPower === false);
      if (isOff) this.#log("the power is off, so nothing is flushed");
      else await disk.flush();
    } finally {
      await disk.close();
    }
  }
}
