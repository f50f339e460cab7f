// Virtio 1.2, section 4.1.
import { checkOptions, type SavedState, StateReader } from "@guestio/errors";
import {
  checkInterrupts,
  laneOf,
  type PciBar,
  type PciDevice,
  PciFunction,
  type PciInterrupts,
  type PciRange,
  withLane,
} from "@guestio/pci";
import type { VirtioDevice } from "./device.ts";
import { Facilities, type TransportOptions } from "./facilities.ts";
import { BAR_SIZE, Common, capabilitiesOf, NOTIFY_STRIDE, Page, STRUCTURE_SIZE } from "./pci-layout.ts";
import { AREAS, type Area, type QueueSlot, wordOf } from "./queue-slot.ts";
import { VirtioTransport } from "./transport.ts";

/** It needs `setInterrupt`, `sendMessage` or both. */
export interface VirtioPciOptions extends TransportOptions, PciInterrupts {}

/** Section 4.1.2.1: the IDs of a device without the legacy interface. */
const VENDOR_ID = 0x1af4;
const FIRST_DEVICE_ID = 0x1040;
const REVISION = 1;
const SUBSYSTEM_ID = 0x40;
/** By device ID: a network controller, and two kinds of storage controller. */
const CLASS_CODES: Readonly<Record<number, number>> = { 1: 0x020000, 2: 0x018000, 8: 0x010000 };
const UNCLASSIFIED = 0xff0000;
/** Section 4.1.5.1.2. */
const NO_VECTOR = 0xffff;
const STATE = { kind: "virtio-pci", version: 1 };

const halves = (low: number, high: number) => ((low & 0xffff) | (high << 16)) >>> 0;
const areaAt = (offset: number) => AREAS[Math.floor((offset - Common.queueAddresses) / 8)] as Area;

/** A virtio device as a PCI function, with INTx and an MSI-X vector for each queue and for the configuration. */
export class VirtioPci extends VirtioTransport implements PciDevice {
  readonly #facilities: Facilities;
  readonly #function: PciFunction;
  readonly #vectorCount: number;
  /** As the driver wrote them: that of the configuration, and then one for each queue. */
  readonly #vectors: Uint16Array;

  constructor(device: VirtioDevice, options: VirtioPciOptions) {
    checkOptions("VirtioPci", options, ["memory", "setInterrupt", "sendMessage", "onError"]);
    const { setInterrupt, sendMessage } = options;
    checkInterrupts("VirtioPci", options);
    const facilities = new Facilities("VirtioPci", device, options, {
      setInterrupt: (level) => this.#function.requestInterrupt(level),
      trySendMessage: (queue) => this.#trySendMessage(queue),
      mayAccessMemory: () => this.#function.isBusMaster,
      onReset: () => this.#unmapVectors(),
    });
    super(facilities);
    this.#facilities = facilities;
    this.#vectors = new Uint16Array(1 + facilities.queues.length).fill(NO_VECTOR);
    this.#vectorCount = sendMessage ? this.#vectors.length : 0;
    const registers: PciBar = {
      size: BAR_SIZE,
      read: (offset, size) => this.#readRegister(offset, size),
      write: (offset, size, value) => this.#writeRegister(offset, size, value),
    };
    this.#function = new PciFunction({
      vendorId: VENDOR_ID,
      deviceId: FIRST_DEVICE_ID + device.deviceId,
      classCode: CLASS_CODES[device.deviceId] ?? UNCLASSIFIED,
      revision: REVISION,
      subsystemVendorId: VENDOR_ID,
      subsystemId: SUBSYSTEM_ID,
      bars: [registers],
      capabilities: capabilitiesOf(registers, facilities.queues.length, facilities.config.size),
      vectors: this.#vectorCount,
      setInterrupt,
      sendMessage,
      onBusMaster: () => facilities.updateQueues(),
      onReset: () => facilities.reset(),
    });
  }

  get ranges(): readonly PciRange[] {
    return this.#function.ranges;
  }

  readConfig(offset: number, size: number): number {
    return this.#function.readConfig(offset, size);
  }

  writeConfig(offset: number, size: number, value: number): void {
    this.#function.writeConfig(offset, size, value);
  }

  read(address: number, size: number): number {
    return this.#function.read(address, size);
  }

  write(address: number, size: number, value: number): void {
    this.#function.write(address, size, value);
  }

  reset(): void {
    this.#function.reset();
  }

  save(): SavedState {
    return { ...STATE, ...this.#facilities.save(), vectors: [...this.#vectors], pci: this.#function.save() };
  }

  restore(state: unknown): void {
    const saved = StateReader.open(state, STATE.kind, STATE.version);
    const { length } = this.#vectors;
    this.#facilities.restore(saved, () => {
      const vectors = saved.list("vectors", length, length, (list, index) => list.integer(index, NO_VECTOR));
      this.#function.restore(saved.unchecked("pci"));
      this.#vectors.set(vectors);
    });
  }

  #readRegister(address: number, size: number): number {
    const facilities = this.#facilities;
    const page = Math.floor(address / STRUCTURE_SIZE);
    const offset = address % STRUCTURE_SIZE;
    if (page === Page.device) return facilities.config.read(offset, size);
    if (page === Page.common) return laneOf(this.#commonWord(offset - (offset % 4), this.#mappedVector), offset, size);
    if (page !== Page.isr || offset > 0) return 0;
    // Section 4.1.4.5.1: reading it clears it.
    const causes = facilities.interruptStatus;
    facilities.acknowledge(causes);
    return causes;
  }

  #writeRegister(address: number, size: number, value: number): void {
    const facilities = this.#facilities;
    const page = Math.floor(address / STRUCTURE_SIZE);
    const offset = address % STRUCTURE_SIZE;
    // Section 4.1.5.2. The address names the queue, so the value adds nothing.
    if (page === Page.notify) facilities.queues[offset / NOTIFY_STRIDE]?.kick();
    else if (page === Page.device) facilities.writeConfig(offset, size, value);
    else if (page === Page.common) this.#writeCommon(offset, size, value);
  }

  #commonWord(offset: number, vectorAt: (index: number) => number): number {
    const facilities = this.#facilities;
    switch (offset) {
      case Common.deviceFeatureSelect:
        return facilities.deviceFeatureSelect;
      case Common.deviceFeatures:
        return facilities.deviceFeatureWord;
      case Common.driverFeatureSelect:
        return facilities.driverFeatureSelect;
      case Common.driverFeatures:
        return facilities.driverFeatureWord;
      case Common.configVectorAndQueueCount:
        return halves(vectorAt(0), facilities.queues.length);
      case Common.statusGenerationAndQueueSelect:
        return halves(facilities.status | ((facilities.config.generation & 0xff) << 8), facilities.queueSelect);
    }
    const queue = facilities.selectedQueue;
    // Section 4.1.4.3.1: a queue that does not exist has a size of 0.
    if (!queue) return offset === Common.queueSizeAndVector ? halves(0, NO_VECTOR) : 0;
    const { registers, index } = queue;
    if (offset === Common.queueSizeAndVector) return halves(registers.size, vectorAt(1 + index));
    if (offset === Common.queueEnableAndNotifyOffset) return halves(Number(registers.ready), index);
    return offset < Common.end ? wordOf(registers[areaAt(offset)], (offset % 8) / 4) : 0;
  }

  /**
   * Section 4.1.3.1 has drivers use each field's own width, but emulators such as v86 pass 16 bits on as two bytes.
   * So a write changes just its own bytes, and a value is judged when it is used.
   */
  #writeCommon(offset: number, size: number, value: number): void {
    const facilities = this.#facilities;
    const start = offset - (offset % 4);
    const word = withLane(this.#commonWord(start, this.#writtenVector), offset, size, value);
    switch (start) {
      case Common.deviceFeatureSelect:
        facilities.deviceFeatureSelect = word;
        break;
      case Common.driverFeatureSelect:
        facilities.driverFeatureSelect = word;
        break;
      case Common.driverFeatures:
        facilities.writeDriverFeatures(word);
        break;
      case Common.configVectorAndQueueCount:
        this.#vectors[0] = word & 0xffff;
        break;
      case Common.statusGenerationAndQueueSelect:
        facilities.queueSelect = word >>> 16;
        if (offset === start) facilities.writeStatus(word & 0xff);
        break;
      default:
        if (facilities.selectedQueue) this.#writeQueue(facilities.selectedQueue, start, word);
    }
  }

  #writeQueue(queue: QueueSlot, offset: number, word: number): void {
    if (offset === Common.queueSizeAndVector) {
      queue.setSize(word & 0xffff);
      this.#vectors[1 + queue.index] = word >>> 16;
    } else if (offset === Common.queueEnableAndNotifyOffset) {
      // Section 4.1.4.3.2: a driver never writes 0 here, so only a reset disables a queue.
      if ((word & 0xffff) === 1) this.#facilities.enableQueue(queue);
    } else if (offset >= Common.queueAddresses && offset < Common.end) {
      queue.setAddress(areaAt(offset), (offset % 8) / 4, word);
    }
  }

  readonly #writtenVector = (index: number): number => this.#vectors[index] as number;

  /** Section 4.1.5.1.2.1: a vector that the table does not have reads as none. */
  readonly #mappedVector = (index: number): number =>
    this.#writtenVector(index) < this.#vectorCount ? this.#writtenVector(index) : NO_VECTOR;

  /** Sections 4.1.5.3.1 and 4.1.5.4.1: with MSI-X, an event that has no vector does not interrupt at all. */
  #trySendMessage(queue: number | undefined): boolean {
    if (!this.#function.usesMsix) return false;
    this.#function.signalVector(this.#writtenVector(queue === undefined ? 0 : 1 + queue));
    return true;
  }

  /** Sections 4.1.5.1.2.1 and 2.4.1: after a reset no event has a vector, and no message is left over. */
  #unmapVectors(): void {
    this.#vectors.fill(NO_VECTOR);
    for (let vector = 0; vector < this.#vectorCount; vector++) this.#function.withdrawVector(vector);
  }
}
