// Guests in the benchmark's own thread. Their drivers use plain stores, as a vCPU does, so the time is the devices'.
import type { Disk } from "guestio/disk";
import { allocateAligned, GuestMemory, PAGE_SIZE } from "guestio/guestmem";
import { NvmeController } from "guestio/nvme";
import { ScsiDisk, ScsiTarget } from "guestio/scsi";
import { DeviceQueue, layOutQueue, VirtioBlkDevice, VirtioFeature, VirtioScsiDevice } from "guestio/virtio";

export const DEPTH = 32;
const MEMORY_SIZE = 2 ** 24;
/** Each request in flight has a page here for its descriptors or PRP list, and its header. */
const SLOTS = 2 ** 16;
const DATA = 2 ** 20;
const QUEUE_SIZE = 128;

export interface Work {
  readonly isWrite: boolean;
  readonly length: number;
}

export interface Guest {
  /** Sends a request for each of `DEPTH` offsets, and resolves when all have succeeded. */
  run(offsets: Float64Array): Promise<void>;
}

export type GuestMaker = (disk: Disk, work: Work) => Guest;

class Machine {
  readonly bytes = allocateAligned(MEMORY_SIZE);
  readonly memory = GuestMemory.wrap(this.bytes);
  readonly u16 = new Uint16Array(this.bytes.buffer, this.bytes.byteOffset, MEMORY_SIZE / 2);
  readonly u32 = new Uint32Array(this.bytes.buffer, this.bytes.byteOffset, MEMORY_SIZE / 4);
  #wake = () => {};
  readonly interrupt = () => this.#wake();

  nextInterrupt(): Promise<void> {
    return new Promise((resolve) => {
      this.#wake = resolve;
    });
  }
}

const slotAt = (slot: number) => SLOTS + slot * PAGE_SIZE;

/** No two of a request's pages are neighbours, as in a guest's page cache. */
const pagesOf = (slot: number, length: number) =>
  Array.from({ length: length / PAGE_SIZE }, (_, index) => DATA + 2 * (slot * length + index * PAGE_SIZE));

const [NEXT, WRITE, INDIRECT] = [1, 2, 4];
const RING = layOutQueue(0, QUEUE_SIZE);
const RING_FEATURES = VirtioFeature.VERSION_1 | VirtioFeature.INDIRECT_DESC;
const headerOf = (slot: number) => slotAt(slot) + 2048;

interface Part {
  readonly gpa: number;
  readonly size: number;
  readonly flags: number;
}

/** What differs between virtio devices. */
interface Protocol {
  chainOf(slot: number, data: Part[]): Part[];
  /** Puts the offset in the slot's header, and spoils its status. */
  prepare(slot: number, offset: number): void;
  hasSucceeded(slot: number): boolean;
  /** As a notification over PCI or MMIO does. */
  notify(): void;
}

/** Linux's way: one descriptor in the ring, and an indirect table with the header, each page and the status. */
function virtioGuest(machine: Machine, { isWrite, length }: Work, protocol: Protocol): Guest {
  const { u16, u32 } = machine;
  for (let slot = 0; slot < DEPTH; slot++) {
    const data = pagesOf(slot, length).map((gpa) => ({ gpa, size: PAGE_SIZE, flags: isWrite ? 0 : WRITE }));
    const chain = protocol.chainOf(slot, data);
    for (const [index, { gpa, size, flags }] of chain.entries()) {
      const link = index + 1 < chain.length ? NEXT | ((index + 1) << 16) : 0;
      u32.set([gpa, 0, size, flags | link], slotAt(slot) / 4 + 4 * index);
    }
    u32.set([slotAt(slot), 0, 16 * chain.length, INDIRECT], RING.descriptorArea / 4 + 4 * slot);
  }
  const [available, used] = [RING.driverArea / 2, RING.deviceArea / 2];
  let sent = 0;
  return {
    async run(offsets) {
      for (let slot = 0; slot < DEPTH; slot++) {
        protocol.prepare(slot, offsets[slot] as number);
        u16[available + 2 + (sent++ % QUEUE_SIZE)] = slot;
      }
      sent %= 2 ** 16;
      u16[available + 1] = sent;
      protocol.notify();
      while (u16[used + 1] !== sent) await machine.nextInterrupt();
      for (let slot = 0; slot < DEPTH; slot++) if (!protocol.hasSucceeded(slot)) throw new Error("a request failed");
    },
  };
}

export const virtioBlkGuest: GuestMaker = (disk, work) => {
  const machine = new Machine();
  const { bytes, u32, memory, interrupt } = machine;
  const device = new VirtioBlkDevice(disk);
  device.acceptFeatures(RING_FEATURES | VirtioFeature.BLK_FLUSH);
  device.startQueue(0, { memory, layout: RING, interrupt });
  const statusOf = (slot: number) => headerOf(slot) + 16;
  return virtioGuest(machine, work, {
    chainOf(slot, data) {
      u32[headerOf(slot) / 4] = Number(work.isWrite);
      return [{ gpa: headerOf(slot), size: 16, flags: 0 }, ...data, { gpa: statusOf(slot), size: 1, flags: WRITE }];
    },
    prepare(slot, offset) {
      u32[headerOf(slot) / 4 + 2] = offset / 512;
      bytes[statusOf(slot)] = 0xff;
    },
    hasSucceeded: (slot) => bytes[statusOf(slot)] === 0,
    notify: () => device.poll(0),
  });
};

export const virtioScsiGuest: GuestMaker = (disk, work) => {
  const machine = new Machine();
  const { bytes, memory, interrupt } = machine;
  const view = new DataView(bytes.buffer, bytes.byteOffset, MEMORY_SIZE);
  const unit = new ScsiDisk(disk);
  unit.writeCache = "on";
  const device = new VirtioScsiDevice(new ScsiTarget([unit]));
  device.acceptFeatures(RING_FEATURES);
  const queue = device.serveQueue(2, new DeviceQueue(memory, RING, RING_FEATURES), { interrupt, fail: console.error });
  const cdbOf = (slot: number) => headerOf(slot) + 19;
  // Linux packs its structures, so the response is at this odd address.
  const responseOf = (slot: number) => headerOf(slot) + 59;
  const outcomeOf = (slot: number) => responseOf(slot) + 10;
  return virtioGuest(machine, work, {
    chainOf(slot, data) {
      bytes.set([1, 0, 0x40], headerOf(slot));
      bytes[cdbOf(slot)] = work.isWrite ? 0x2a : 0x28;
      view.setUint16(cdbOf(slot) + 7, work.length / 512);
      const [header, response] = [
        { gpa: headerOf(slot), size: 51, flags: 0 },
        { gpa: responseOf(slot), size: 108, flags: WRITE },
      ];
      return work.isWrite ? [header, ...data, response] : [header, response, ...data];
    },
    prepare(slot, offset) {
      view.setUint32(cdbOf(slot) + 2, offset / 512);
      view.setUint16(outcomeOf(slot), 0xffff);
    },
    hasSucceeded: (slot) => view.getUint16(outcomeOf(slot)) === 0,
    notify: () => queue.kick(),
  });
};

export const nvmeGuest: GuestMaker = (disk, { isWrite, length }) => {
  const machine = new Machine();
  const { u32, memory, interrupt } = machine;
  const device = new NvmeController(disk, { memory, serial: "bench", sendMessage: interrupt });
  const [BAR, MSIX_BAR] = [0xe000_0000, 0xe001_0000];
  const [ADMIN_SQ, ADMIN_CQ, CQ, SQ] = [0, PAGE_SIZE, 2 * PAGE_SIZE, 3 * PAGE_SIZE];
  const set = (offset: number, value: number) => device.write(BAR + offset, 4, value);
  device.writeConfig(0x10, 4, BAR);
  device.writeConfig(0x18, 4, MSIX_BAR);
  device.writeConfig(0x04, 2, 0b110);
  let msix = device.readConfig(0x34, 1);
  while (device.readConfig(msix, 1) !== 0x11) msix = device.readConfig(msix + 1, 1);
  device.writeConfig(msix + 2, 2, 0x8000);
  device.write(MSIX_BAR + 16 + 12, 4, 0); // Unmask vector 1.
  set(0x24, 0x3_0003);
  set(0x30, ADMIN_CQ);
  set(0x14, 0x46_0001);
  const sizeAndId = ((QUEUE_SIZE - 1) << 16) | 1;
  u32.set([0x05, 0, 0, 0, 0, 0, CQ, 0, 0, 0, sizeAndId, 0x1_0003], ADMIN_SQ / 4);
  u32.set([0x01, 0, 0, 0, 0, 0, SQ, 0, 0, 0, sizeAndId, 0x1_0001], ADMIN_SQ / 4 + 16);
  set(0x1000, 2);

  // An entry of the queue always serves the same slot, so that all but its block is written once.
  for (let index = 0; index < QUEUE_SIZE; index++) {
    const slot = index % DEPTH;
    const [first = 0, ...others] = pagesOf(slot, length);
    for (const [at, page] of others.entries()) u32[slotAt(slot) / 4 + 2 * at] = page;
    const second = others.length > 1 ? slotAt(slot) : (others[0] ?? 0);
    const blocks = length / 512;
    u32.set(
      [(isWrite ? 1 : 2) | (slot << 16), 1, 0, 0, 0, 0, first, 0, second, 0, 0, 0, blocks - 1],
      SQ / 4 + 16 * index,
    );
  }
  let [position, phase] = [0, 1];
  return {
    async run(offsets) {
      const start = position;
      for (let slot = 0; slot < DEPTH; slot++) u32[SQ / 4 + 16 * (start + slot) + 10] = (offsets[slot] as number) / 512;
      position = (start + DEPTH) % QUEUE_SIZE;
      set(0x1008, position);
      const statusAt = (slot: number) => (u32[CQ / 4 + 4 * (start + slot) + 3] as number) >>> 16;
      while ((statusAt(DEPTH - 1) & 1) !== phase) await machine.nextInterrupt();
      for (let slot = 0; slot < DEPTH; slot++) if (statusAt(slot) !== phase) throw new Error("a command failed");
      set(0x100c, position);
      if (position === 0) phase ^= 1;
    },
  };
};
