import { setImmediate } from "node:timers/promises";
import { Disk, ramDisk } from "@guestio/disk";
import { buildMemory, expectError, expectSame, mostly, noise, plain, upTo, violation } from "@guestio/testing";
import { layOutQueue, VirtioBlkDevice, type VirtioError } from "@guestio/virtio";
import fc from "fast-check";
import { eventually } from "../turns.ts";
import { awkwardNumber, kind, type ValueOf } from "../values.ts";
import { BUS_KINDS, Bus, REGISTER_NAMES, SPACES } from "./buses.ts";
import { blockRequest, DISK_SIZE, featuresOf, GUEST_SIZE, Guest, guestSettings } from "./guest.ts";
import { DEVICE_ERRORS } from "./virtqueue.ts";

const word = fc.oneof(
  fc.nat(16),
  awkwardNumber.map((value) => Number(BigInt.asUintN(32, value))),
);

const wildAccess = fc.oneof(
  plain({ kind: kind("register"), name: fc.constantFrom(...REGISTER_NAMES), value: word }),
  plain({
    kind: fc.constantFrom("read" as const, "write" as const),
    space: fc.constantFrom(...SPACES),
    offset: mostly(
      fc.oneof(fc.nat(15), fc.nat(75)).map((words) => 4 * words),
      fc.oneof(fc.nat(0x130), fc.nat(0x1010)),
      2,
    ),
    size: mostly(fc.constantFrom(4, 2, 1), fc.constantFrom(3, 8), 8),
    value: word,
  }),
);

const step = fc.oneof(
  plain({ kind: kind("request"), request: blockRequest, migrates: fc.boolean() }),
  /** The accesses come while the request is in flight, and the driver starts again afterwards. */
  plain({ kind: kind("wild"), request: blockRequest, accesses: upTo(12, wildAccess), migrates: fc.boolean() }),
);

const registersCase = plain({
  busKind: fc.constantFrom(...BUS_KINDS),
  settings: guestSettings,
  isSlow: fc.boolean(),
  steps: upTo(6, step),
});

function makeAccess(bus: Bus, access: ValueOf<typeof wildAccess>): void {
  if (access.kind === "register") {
    bus.set(access.name, access.value);
  } else if (access.kind === "write") {
    bus.write(access.space, access.offset, access.size, access.value);
  } else {
    const value = bus.read(access.space, access.offset, access.size);
    if (value !== value >>> 0 || value >= 2 ** (8 * access.size))
      throw violation(`${access.size} bytes read as ${value}`);
  }
}

/** Answers a turn later, and counts the reads and writes that it holds. */
function slowDiskOver(inner: Disk, held: { transfers: number }): Disk {
  return new Disk({
    geometry: inner.geometry,
    supports: ["fua", "discard", "writeZeroes"],
    async submit(request) {
      const count = "buffers" in request ? 1 : 0;
      held.transfers += count;
      await setImmediate();
      await inner.submit(request).finally(() => {
        held.transfers -= count;
      });
    },
    close() {},
  });
}

export default fc.asyncProperty(registersCase, async ({ busKind, settings, isSlow, steps }) => {
  const built = buildMemory([{ gpa: settings.base, size: GUEST_SIZE, backing: "aligned", readOnly: false }]);
  const { memory } = built;
  const store = ramDisk(DISK_SIZE);
  await store.write(0, noise(0, DISK_SIZE));
  const held = { transfers: 0 };
  const disk = isSlow ? slowDiskOver(store, held) : store;
  const errors: VirtioError[] = [];
  const onError = (error: VirtioError) => void errors.push(error);
  const newBus = () => new Bus(busKind, new VirtioBlkDevice(disk, { queues: 2, onError }), memory, onError);
  let bus = newBus();
  let migration: Promise<void> | undefined;

  async function migrate(): Promise<void> {
    const old = bus;
    await old.transport.pause();
    expectSame("the transfers in flight after a pause", held.transfers, 0);
    const text = JSON.stringify(old.transport.save());
    const next = newBus();
    next.transport.restore(JSON.parse(text));
    expectSame("the state after a restore", JSON.stringify(next.transport.save()), text);
    expectSame("the interrupt line after a restore", next.level, old.level);
    next.messages.push(...old.messages);
    bus = next;
    bus.transport.resume();
  }

  async function boot(): Promise<Guest> {
    bus.enumerate();
    bus.set("status", 0);
    if (!isSlow) expectSame("the status after the reset of an idle device", bus.get("status"), 0);
    await eventually("the end of the reset", () => bus.get("status") === 0);
    expectSame("the transfers in flight after a reset", held.transfers, 0);
    expectSame("the interrupt line after a reset", bus.level, false);
    bus.messages.length = 0;
    const guest = new Guest(memory, settings, wires, store);
    bus.initialize(featuresOf(settings), layOutQueue(settings.base, settings.queueSize));
    expectSame("the status of a device that is set up", bus.get("status"), 15);
    return guest;
  }

  let migratesAfterKick = false;
  const wires = {
    kick() {
      bus.kick();
      if (!migratesAfterKick) return;
      migration = migrate().finally(() => {
        migratesAfterKick = false;
      });
      migration.catch(() => {}); // It is awaited after the request.
    },
    // The guest is stopped during a migration.
    takeInterrupt: () => !migratesAfterKick && bus.takeInterrupt(),
  };

  try {
    let guest = await boot();
    for (const each of steps) {
      if (each.kind === "request") {
        migratesAfterKick = each.migrates;
        await guest.send(each.request);
        await migration;
        continue;
      }
      guest.offer(each.request);
      bus.kick();
      for (const access of each.accesses) makeAccess(bus, access);
      if (each.migrates) await migrate();
      guest = await boot();
    }
  } finally {
    await bus.transport.pause();
  }
  for (const error of errors) expectError("the transport", error, [...DEVICE_ERRORS, "VIRTIO_PROTOCOL"]);
  // A wild driver may have the device write anywhere in the guest, so only the guards and locks are left to check.
  built.refill(0);
  built.verify();
});
