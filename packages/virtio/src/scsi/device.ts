import { checkOptions, hex, invalidArgument, type SavedState, StateReader } from "@guestio/errors";
import type { ScsiTarget } from "@guestio/scsi";
import { checkRange } from "../block/settings.ts";
import type { VirtioError } from "../errors.ts";
import { handlerOf } from "../model.ts";
import type { DeviceQueue } from "../queue/device-queue.ts";
import type { QueueHandler, QueueSignals, VirtioDevice } from "../transport/device.ts";
import { CONFIG_SIZE, ScsiModel } from "./model.ts";
import { OWNER, SCSI_OPTIONS, type ScsiOptions, type ScsiSettings, scsiSettings } from "./settings.ts";

export interface VirtioScsiOptions extends ScsiOptions {
  /** Told why a disk failed a command, or a request was malformed. A guest can have it called as often as it likes. */
  readonly onError?: ((error: VirtioError) => void) | undefined;
}

const MAX_WORD = 0xffff_ffff;
const STATE = { kind: "virtio-scsi", version: 1 };

/** A virtio-scsi host with one target, for `VirtioMmio` or `VirtioPci`. It has one request queue by default. */
export class VirtioScsiDevice implements VirtioDevice {
  /** Virtio 1.2, section 5.6.1. */
  readonly deviceId: number = 8;
  readonly configSize: number = CONFIG_SIZE;
  readonly queueSizes: readonly number[];
  readonly #settings: ScsiSettings;
  readonly #model: ScsiModel;

  constructor(target: ScsiTarget, options: VirtioScsiOptions = {}) {
    checkOptions("VirtioScsiDevice", options, [...SCSI_OPTIONS, "onError"]);
    const { onError = () => {} } = options;
    if (typeof onError !== "function") throw invalidArgument("VirtioScsiDevice: onError must be a function");
    this.#settings = scsiSettings(target, options, 1);
    this.#model = new ScsiModel(target, this.#settings, onError);
    const size = 2 ** Math.ceil(Math.log2(this.#settings.queueSize));
    this.queueSizes = Object.freeze(new Array<number>(this.#model.queues).fill(size));
  }

  get offeredFeatures(): bigint {
    return this.#model.offeredFeatures;
  }

  /** Tells the driver of each disk whose size has changed. False if none takes events now. */
  notifyResize(): boolean {
    return this.#model.notifyResize();
  }

  acceptFeatures(features: bigint): void {
    if (typeof features !== "bigint") throw invalidArgument(`features must be a bigint, not ${String(features)}`);
    this.#model.acceptFeatures(features);
  }

  readConfig(offset: number, length: number): Uint8Array {
    return this.#model.readConfig(offset, length);
  }

  writeConfig(offset: number, bytes: Uint8Array): void {
    this.#model.writeConfig(offset, bytes);
  }

  serveQueue(index: number, queue: DeviceQueue, signals: QueueSignals): QueueHandler {
    checkRange("a queue's index", index, 0, this.#model.queues - 1, OWNER);
    return handlerOf(this.#model, index, queue, signals);
  }

  reset(): void {
    this.#model.reset();
  }

  /** Its own state and that of its units. */
  save(): SavedState {
    this.#checkIdle("save");
    const { features, cdbSize, senseSize, hasServed, toldSizes, target } = this.#model;
    const own = { features: hex(features), cdbSize, senseSize, hasServed, toldSizes: [...toldSizes] };
    return { ...STATE, ...this.#settings, ...own, target: target.save() };
  }

  /** Takes the state of a device with the same options and units of the same shape, or throws `BAD_STATE`. */
  restore(state: unknown): void {
    this.#checkIdle("restore");
    const { target } = this.#model;
    const luns = target.units.length;
    const saved = StateReader.open(state, STATE.kind, STATE.version);
    for (const [key, value] of Object.entries(this.#settings)) saved.expect(key, value);
    const own = {
      features: saved.u64("features"),
      cdbSize: saved.integer("cdbSize", MAX_WORD),
      senseSize: saved.integer("senseSize", MAX_WORD),
      hasServed: saved.boolean("hasServed"),
      toldSizes: saved.list("toldSizes", luns, luns, (list, lun) =>
        list.integer(lun, target.units[lun]?.kind === "disk" ? Number.MAX_SAFE_INTEGER : 0),
      ),
    };
    const missing = own.features & ~this.offeredFeatures;
    if (missing !== 0n) throw saved.error(`the driver chose the features ${hex(missing)}, which are not offered`);
    target.restore(saved.unchecked("target"));
    Object.assign(this.#model, own);
  }

  #checkIdle(method: string): void {
    if (this.#model.inFlight.length === 0) return;
    throw invalidArgument(`${OWNER}: await the transport's pause() before ${method}()`);
  }
}
