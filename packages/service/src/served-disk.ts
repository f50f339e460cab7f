import { allParts, type Disk, separateFlushOf } from "@guestio/disk";
import { invalidArgument } from "@guestio/errors";
import { formatBytes, layersWith, type MigratableDisk } from "@guestio/source";
import type { ControlledDisk } from "./controlled-disk.ts";
import { type Export, planExports } from "./exports/kinds.ts";
import type { Place } from "./files/move-record.ts";
import { openLive, openPlain } from "./open.ts";
import type { DiskStatus } from "./operations.ts";
import type { DiskSettings } from "./settings.ts";
import { type Metered, metered, type Observer } from "./watch/meter.ts";
import { StallAlarm } from "./watch/stall-alarm.ts";

export interface ServingContext {
  readonly log: (line: string) => void;
  /** Whether the disk can be copied and changed while it is served. */
  readonly isControlled: boolean;
  /** Requests are timed if there are any, or if the disk is controlled. */
  readonly observers: readonly Observer[];
  readonly stallMs: number;
}

interface Opened extends Partial<Pick<MigratableDisk, "handOver">> {
  readonly disk: Disk;
  readonly place: Place;
  readonly controlled?: ControlledDisk;
}

async function openControlled(name: string, settings: DiskSettings, log: (line: string) => void): Promise<Opened> {
  const { ControlledDisk } = await import("./controlled-disk.ts");
  const controlled = new ControlledDisk(name, await openLive(settings, log));
  return { disk: controlled.tuning.disk, place: controlled.live.place, controlled };
}

/** One disk with its exports. */
export class ServedDisk {
  readonly name: string;
  readonly disk: Disk;
  readonly exports: (Export & { readonly kind: string })[] = [];
  readonly controlled: ControlledDisk | undefined;
  readonly log: (line: string) => void;
  readonly #meter: Metered | undefined;
  #closed: Promise<void> | undefined;

  private constructor(name: string, { disk, controlled }: Opened, { log, observers, stallMs }: ServingContext) {
    this.name = name;
    this.controlled = controlled;
    this.log = log;
    if (controlled || observers.length > 0) {
      this.#meter = metered(disk, observers, new StallAlarm(stallMs, () => this.#meter?.pending() ?? [], log));
    }
    this.disk = this.#meter?.disk ?? disk;
  }

  static async start(name: string, settings: DiskSettings, context: ServingContext): Promise<ServedDisk> {
    const { log } = context;
    const planned = planExports(settings);
    const migrates = planned.some((plan) => plan.migrates);
    const opened: Opened = await (context.isControlled
      ? openControlled(name, settings, log)
      : openPlain(settings, migrates, log));
    if (opened.place.hasMoved) log(`the disk has been moved, so ${opened.disk.name} is served`);
    const served = new ServedDisk(name, opened, context);
    const { disk, exports } = served;
    const handOver = opened.handOver ?? opened.controlled?.handOverFor(disk);
    try {
      for (const { kind, start } of planned)
        exports.push({ ...(await start({ disk, settings, handOver, log })), kind });
      return served;
    } catch (thrown) {
      await Promise.allSettled(exports.map((started) => started.close()));
      await disk.close();
      throw thrown;
    }
  }

  status(): DiskStatus {
    const { name, disk, controlled } = this;
    const pending = this.#meter?.pending() ?? [];
    return {
      name,
      source: (controlled?.live.image ?? disk).name,
      size: disk.size,
      readOnly: disk.readOnly,
      exports: this.exports.map(({ kind, address, clients }) => ({ kind, address, clients: clients?.() })),
      inFlight: pending.length,
      oldestSeconds: pending[0] ? Math.round(performance.now() - pending[0].startMs) / 1000 : 0,
      health: layersWith(controlled?.live.image ?? disk, "createSnapshot")[0]?.health,
      counters: disk.counters,
      throttle: controlled?.tuning.limits,
      faults: [...(controlled?.tuning.rules ?? [])],
    };
  }

  /** Tells clients of a new size as far as each protocol can, and says how. */
  announceSize(): string[] {
    return this.exports.map((one) => one.announceSize());
  }

  /** Notices a file or device that has grown, and says what came of it. */
  pickUpSize(): string {
    const { disk } = this;
    const before = disk.size;
    disk.refreshSize();
    if (disk.size === before) return `the size is still ${formatBytes(before)}`;
    return [`the size is now ${formatBytes(disk.size)}`, ...this.announceSize()].join("; ");
  }

  async cutPower(seed?: number): Promise<void> {
    const volatile = layersWith(this.disk, "powerCut");
    if (volatile.length === 0) throw invalidArgument("a power cut needs --layer volatile");
    if (this.controlled) await this.controlled.beforePowerCut();
    // Outermost first, as what survives in one cache falls into the next.
    for (const layer of volatile) await layer.powerCut(seed);
  }

  /** Ends the exports and any copy, drains, flushes and closes. */
  close(): Promise<void> {
    this.#closed ??= this.#shutDown();
    return this.#closed;
  }

  async #shutDown(): Promise<void> {
    const { disk, controlled } = this;
    try {
      const closed = allParts(this.exports.map((one) => one.close()));
      // Requests that hang or wait for a limit must go on. A user's layer may count faults and have nothing to clear.
      for (const layer of layersWith(disk, "faultCount")) layer.clear?.();
      for (const layer of layersWith(disk, "liftLimits")) layer.liftLimits();
      await allParts([closed, controlled?.runningCopy?.cancel("it was cancelled, as the disk is being closed")]);
      const isOff = layersWith(disk, "powerCut").some((layer) => layer.hasPower === false);
      if (isOff) this.log("the power is off, so nothing is flushed");
      else await separateFlushOf(disk)(); // A loss that a guest has been told of does not fail the shutdown.
    } finally {
      await disk.close();
    }
  }
}
