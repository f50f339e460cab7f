// The guest's virtio-blk driver. It reaches the device only through guest memory and `bus`, its MMIO registers.
import { DriverQueue, layOutQueue, VirtioFeature } from "guestio/virtio";

export const [READ, WRITE, FLUSH] = [0, 1, 4];

// Virtio 1.2, sections 4.2.2 and 2.1.
const [DRIVER_FEATURES, FEATURE_SELECT, QUEUE_SIZE, QUEUE_READY, NOTIFY] = [0x20, 0x24, 0x38, 0x44, 0x50];
const [INTERRUPT_STATUS, INTERRUPT_ACK, STATUS] = [0x60, 0x64, 0x70];
const AREAS = { descriptorArea: 0x80, driverArea: 0x90, deviceArea: 0xa0 };
const [FOUND, DRIVER_OK, FEATURES_OK] = [3, 4, 8];

const FEATURES = VirtioFeature.VERSION_1 | VirtioFeature.BLK_FLUSH | VirtioFeature.EVENT_IDX;
const headerOf = (tag) => ({ gpa: 0x10000 + 32 * tag, length: 16 });
const statusOf = (tag) => ({ gpa: 0x10010 + 32 * tag, length: 1 });

function initialize(memory, bus) {
  bus.write(STATUS, 0);
  while (bus.read(STATUS) !== 0);
  bus.write(STATUS, FOUND);
  for (const half of [0, 1]) {
    bus.write(FEATURE_SELECT, half);
    bus.write(DRIVER_FEATURES, Number(BigInt.asUintN(32, FEATURES >> BigInt(32 * half))));
  }
  bus.write(STATUS, FOUND | FEATURES_OK);
  if (!(bus.read(STATUS) & FEATURES_OK)) throw new Error("the device refuses the features");
  const layout = layOutQueue(0x1000, 128);
  const queue = new DriverQueue(memory, layout, FEATURES);
  bus.write(QUEUE_SIZE, layout.size);
  for (const [area, register] of Object.entries(AREAS)) bus.write(register, layout[area]);
  bus.write(QUEUE_READY, 1);
  bus.write(STATUS, FOUND | FEATURES_OK | DRIVER_OK);
  return queue;
}

/** Sets the device up, or with `saved` goes on where another driver stopped. A tag names one request in flight. */
export function openDriver(memory, bus, saved) {
  const queue = saved ? DriverQueue.restore(memory, saved.queue) : initialize(memory, bus);
  const tags = saved?.tags ?? {};
  return {
    save: () => ({ queue: queue.save(), tags }),

    send(tag, type, sector, data) {
      const [readable, writable] = [[headerOf(tag)], [statusOf(tag)]];
      if (type === WRITE) readable.push(data);
      if (type === READ) writable.unshift(data);
      memory.writeU32(headerOf(tag).gpa, type);
      memory.writeU64(headerOf(tag).gpa + 8, BigInt(sector));
      memory.writeU8(statusOf(tag).gpa, 0xff);
      tags[queue.add({ readable, writable })] = tag;
      if (queue.shouldKick()) bus.write(NOTIFY, 0);
    },

    /** Waits for any request to end, and gives its tag. */
    nextAnswer() {
      for (;;) {
        const used = queue.takeUsed();
        if (used && memory.readU8(statusOf(tags[used.id]).gpa) !== 0) throw new Error("a request failed");
        if (used) return tags[used.id];
        bus.waitForInterrupt();
        bus.write(INTERRUPT_ACK, bus.read(INTERRUPT_STATUS));
      }
    },
  };
}
