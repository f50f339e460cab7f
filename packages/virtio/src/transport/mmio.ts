// Virtio 1.2, section 4.2.
import { checkOptions, type SavedState, StateReader } from "@guestio/errors";
import { isNaturalAccess } from "@guestio/pci";
import type { VirtioDevice } from "./device.ts";
import { checkCallback, Facilities, type TransportOptions } from "./facilities.ts";
import type { Area, QueueSlot } from "./queue-slot.ts";
import { VirtioTransport } from "./transport.ts";

export interface VirtioMmioOptions extends TransportOptions {
  /** Told each change of the line, which starts low. It may be called inside an access, and must not run the guest. */
  readonly setInterrupt: (level: boolean) => void;
}

/** Section 4.2.2. */
const Register = {
  magic: 0x000,
  version: 0x004,
  deviceId: 0x008,
  vendorId: 0x00c,
  deviceFeatures: 0x010,
  deviceFeatureSelect: 0x014,
  driverFeatures: 0x020,
  driverFeatureSelect: 0x024,
  queueSelect: 0x030,
  queueSizeMax: 0x034,
  queueSize: 0x038,
  queueReady: 0x044,
  queueNotify: 0x050,
  interruptStatus: 0x060,
  interruptAcknowledge: 0x064,
  status: 0x070,
  sharedMemoryStart: 0x0b0,
  sharedMemoryEnd: 0x0c0,
  configGeneration: 0x0fc,
  config: 0x100,
} as const;

/** Where the low word of each address is. The high word follows it. */
const AREA_AT = new Map<number, Area>([
  [0x080, "descriptorArea"],
  [0x090, "driverArea"],
  [0x0a0, "deviceArea"],
]);

const MAGIC = Buffer.from("virt").readUInt32LE();
const VERSION = 2;
const VENDOR_ID = Buffer.from("gsio").readUInt32LE();
const STATE = { kind: "virtio-mmio", version: 1 };

/** A virtio device behind one page of memory-mapped registers. Addresses are offsets in that page. */
export class VirtioMmio extends VirtioTransport {
  readonly #facilities: Facilities;

  constructor(device: VirtioDevice, options: VirtioMmioOptions) {
    checkOptions("VirtioMmio", options, ["memory", "setInterrupt", "onError"]);
    const { setInterrupt } = options;
    checkCallback("VirtioMmio", "setInterrupt", setInterrupt);
    let lastLevel = false;
    const facilities = new Facilities("VirtioMmio", device, options, {
      setInterrupt(level) {
        if (level === lastLevel) return;
        lastLevel = level;
        setInterrupt(level);
      },
    });
    super(facilities);
    this.#facilities = facilities;
  }

  /** Section 4.2.2.2: accesses are aligned, and those to control registers have 4 bytes. Any other reads as zero. */
  read(offset: number, size: number): number {
    if (!isNaturalAccess(offset, size)) return 0;
    if (offset >= Register.config) return this.#facilities.config.read(offset - Register.config, size);
    return size === 4 ? this.#readControl(offset) : 0;
  }

  write(offset: number, size: number, value: number): void {
    if (!isNaturalAccess(offset, size)) return;
    if (offset >= Register.config) this.#facilities.writeConfig(offset - Register.config, size, value);
    else if (size === 4) this.#writeControl(offset, value >>> 0);
  }

  reset(): void {
    this.#facilities.reset();
  }

  save(): SavedState {
    return { ...STATE, ...this.#facilities.save() };
  }

  restore(state: unknown): void {
    this.#facilities.restore(StateReader.open(state, STATE.kind, STATE.version));
  }

  #readControl(offset: number): number {
    const facilities = this.#facilities;
    const queue = facilities.selectedQueue;
    switch (offset) {
      case Register.magic:
        return MAGIC;
      case Register.version:
        return VERSION;
      case Register.deviceId:
        return facilities.device.deviceId;
      case Register.vendorId:
        return VENDOR_ID;
      case Register.deviceFeatures:
        return facilities.deviceFeatureWord;
      case Register.queueSizeMax:
        return queue?.maxSize ?? 0;
      case Register.queueReady:
        // Section 4.2.2.1: the device does not touch a queue while this is 0, so one that is stopping shows 1.
        // A reset clears it at once, and there the status register is what shows the end.
        return queue?.registers.ready || (queue?.isInUse && !facilities.isResetting) ? 1 : 0;
      case Register.interruptStatus:
        return facilities.interruptStatus;
      case Register.status:
        return facilities.status;
      case Register.configGeneration:
        return facilities.config.generation;
      default:
        // Section 4.2.2: a shared memory region that does not exist has a length and a base of -1.
        return offset >= Register.sharedMemoryStart && offset < Register.sharedMemoryEnd ? 0xffff_ffff : 0;
    }
  }

  #writeControl(offset: number, value: number): void {
    const facilities = this.#facilities;
    switch (offset) {
      case Register.queueNotify:
        facilities.queues[value]?.kick();
        break;
      case Register.interruptAcknowledge:
        facilities.acknowledge(value);
        break;
      case Register.deviceFeatureSelect:
        facilities.deviceFeatureSelect = value;
        break;
      case Register.driverFeatureSelect:
        facilities.driverFeatureSelect = value;
        break;
      case Register.driverFeatures:
        facilities.writeDriverFeatures(value);
        break;
      case Register.queueSelect:
        facilities.queueSelect = value;
        break;
      case Register.status:
        facilities.writeStatus(value);
        break;
      default:
        if (facilities.selectedQueue) this.#writeQueue(facilities.selectedQueue, offset, value);
    }
  }

  #writeQueue(queue: QueueSlot, offset: number, value: number): void {
    const area = AREA_AT.get(offset - (offset % 8));
    if (area) queue.setAddress(area, (offset % 8) / 4, value);
    else if (offset === Register.queueSize) queue.setSize(value);
    else if (offset === Register.queueReady && value === 0) queue.disable();
    else if (offset === Register.queueReady) this.#facilities.enableQueue(queue);
  }
}
