// Drivers for the registers of each transport, written from section 4 of virtio 1.2.
import { GuestMemory } from "@guestio/guestmem";
import { layOutQueue, VirtioFeature, VirtioMmio, VirtioPci } from "../../src/index.ts";
import { BLK_FLUSH, TestDriver } from "./test-driver.ts";

export const [FOUND, DRIVER_OK, FEATURES_OK, NEEDS_RESET] = [3, 4, 8, 64];
export const LIVE = FOUND | FEATURES_OK | DRIVER_OK;
export const { VERSION_1 } = VirtioFeature;
export const MEMORY_SIZE = 2 ** 20;

class RegisterDriver {
  level = false;
  errors = [];

  constructor(Transport, device, { memory = GuestMemory.allocate(MEMORY_SIZE), ...options } = {}) {
    this.memory = memory;
    const setInterrupt = (level) => Object.assign(this, { level });
    this.transport = new Transport(device, { memory, setInterrupt, onError: (e) => this.errors.push(e), ...options });
  }

  offeredFeatures() {
    const word = (select) => BigInt(this.set("deviceSelect", select).get("deviceFeatures")) << BigInt(32 * select);
    return word(0) | word(1) | word(2);
  }

  negotiate(features) {
    this.set("status", FOUND);
    for (const half of [0, 1]) {
      this.set("driverSelect", half).set("driverFeatures", Number(BigInt.asUintN(32, features >> BigInt(32 * half))));
    }
    return this.set("status", FOUND | FEATURES_OK);
  }

  setQueue(index, layout) {
    this.set("queue", index).set("size", layout.size);
    for (const area of ["descriptorArea", "driverArea", "deviceArea"]) {
      this.set(area, layout[area] % 2 ** 32).set(area, Math.floor(layout[area] / 2 ** 32), 4);
    }
    return this.set("ready", 1);
  }

  driverOf(index, features, gpa = index * 2 ** 18) {
    const layout = layOutQueue(gpa, 16);
    const driver = new TestDriver({ memory: this.memory, layout, features, kick: () => this.notify(index) });
    this.setQueue(index, layout);
    return driver;
  }

  /** Sets up one queue, and gives its driver. */
  start(features = BLK_FLUSH, gpa = 0) {
    const driver = this.negotiate(features | VERSION_1).driverOf(0, features, gpa);
    this.set("status", LIVE);
    return driver;
  }
}

const MMIO = {
  deviceFeatures: 0x10,
  deviceSelect: 0x14,
  driverFeatures: 0x20,
  driverSelect: 0x24,
  queue: 0x30,
  maxSize: 0x34,
  size: 0x38,
  ready: 0x44,
  status: 0x70,
  descriptorArea: 0x80,
  driverArea: 0x90,
  deviceArea: 0xa0,
  generation: 0xfc,
};

export class MmioDriver extends RegisterDriver {
  configBase = 0x100;

  constructor(device, options) {
    super(VirtioMmio, device, options);
  }

  get(name) {
    return this.transport.read(MMIO[name], 4);
  }

  set(name, value, offset = 0) {
    this.transport.write(MMIO[name] + offset, 4, value);
    return this;
  }

  notify(index) {
    this.transport.write(0x50, 4, index);
  }

  takeCauses() {
    const causes = this.transport.read(0x60, 4);
    this.transport.write(0x64, 4, causes);
    return causes;
  }
}

const COMMON = {
  deviceSelect: [0, 4],
  deviceFeatures: [4, 4],
  driverSelect: [8, 4],
  driverFeatures: [12, 4],
  configVector: [16, 2],
  queues: [18, 2],
  status: [20, 1],
  generation: [21, 1],
  queue: [22, 2],
  size: [24, 2],
  maxSize: [24, 2],
  vector: [26, 2],
  ready: [28, 2],
  notifyOffset: [30, 2],
  descriptorArea: [32, 4],
  driverArea: [40, 4],
  deviceArea: [48, 4],
};
const BARS = { 0: 2 ** 36, 2: 0xfe00_0000 };

/** It finds every structure through the capabilities. */
export class PciDriver extends RegisterDriver {
  /** By virtio's type, or as `msix`: the offset of each capability. */
  capabilities = {};

  constructor(device, options) {
    super(VirtioPci, device, options);
    const pci = this.transport;
    for (const [bar, address] of Object.entries(BARS)) {
      pci.writeConfig(0x10 + 4 * Number(bar), 4, address % 2 ** 32);
      pci.writeConfig(0x14 + 4 * Number(bar), 4, Math.floor(address / 2 ** 32));
    }
    pci.writeConfig(4, 2, 6);
    for (let at = pci.readConfig(0x34, 1); at !== 0; at = pci.readConfig(at + 1, 1)) {
      this.capabilities[pci.readConfig(at, 1) === 0x11 ? "msix" : pci.readConfig(at + 3, 1)] = at;
    }
    const addressOf = (at) => at && BARS[pci.readConfig(at + 4, 1)] + pci.readConfig(at + 8, 4);
    [this.common, this.notifyBase, this.isr, this.configBase] = [1, 2, 3, 4].map((t) =>
      addressOf(this.capabilities[t]),
    );
  }

  get(name) {
    return this.transport.read(this.common + COMMON[name][0], COMMON[name][1]);
  }

  set(name, value, offset = 0) {
    this.transport.write(this.common + COMMON[name][0] + offset, COMMON[name][1], value);
    return this;
  }

  notify(index) {
    const stride = this.transport.readConfig(this.capabilities[2] + 16, 4);
    this.transport.write(this.notifyBase + stride * this.set("queue", index).get("notifyOffset"), 2, index);
  }

  takeCauses() {
    return this.transport.read(this.isr, 1);
  }

  /** Gives a vector its data and its mask, and enables MSI-X. */
  program(vector, data, masked = false) {
    const table = this.transport.readConfig(this.capabilities.msix + 4, 4);
    const entry = BARS[table & 7] + (table & ~7) + 16 * vector;
    for (const [at, word] of [0xfee0_0000, 0, data, Number(masked)].entries())
      this.transport.write(entry + 4 * at, 4, word);
    this.transport.writeConfig(this.capabilities.msix + 2, 2, 0x8000);
  }
}

/** It passes 16 bits on as two bytes, as v86 does. */
export class BytewisePciDriver extends PciDriver {
  set(name, value, offset = 0) {
    const [at, size] = COMMON[name];
    if (size !== 2) return super.set(name, value, offset);
    for (const byte of [0, 1]) this.transport.write(this.common + at + byte, 1, value >> (8 * byte));
    return this;
  }
}

export const DRIVERS = [
  ["MMIO", MmioDriver],
  ["PCI", PciDriver],
];
