import { ramDisk } from "@guestio/disk";
import {
  type BackingKind,
  buildMemory,
  buildRing,
  expectError,
  hostileRings,
  noise,
  plain,
  type RingDescription,
  upTo,
} from "@guestio/testing";
import { layOutQueue, VirtioBlkDevice, type VirtioError } from "@guestio/virtio";
import fc from "fast-check";
import { passTurns } from "../turns.ts";
import { kind, type ValueOf } from "../values.ts";
import {
  blockRequest,
  DISK_SIZE,
  featuresOf,
  GUEST_SIZE,
  Guest,
  guestSettings,
  scribble,
  scribbleOn,
} from "./guest.ts";
import { checkRings, ringCase } from "./rings.ts";

export const DEVICE_ERRORS = ["VIRTIO_BAD_QUEUE", "VIRTIO_BAD_CHAIN", "VIRTIO_REQUEST_FAILED"];

const deviceCase = plain({
  kind: kind("device"),
  settings: guestSettings,
  backing: fc.constantFrom<BackingKind>("aligned", "skewed", "private", "unmapped"),
  /** With scribbles, a request is damaged before the device sees it, and the device is reset afterwards. */
  steps: upTo(10, plain({ request: blockRequest, scribbles: fc.oneof(fc.constant([]), upTo(4, scribble)) })),
});

async function checkDevice({ settings, backing, steps }: ValueOf<typeof deviceCase>): Promise<void> {
  const built = buildMemory([{ gpa: settings.base, size: GUEST_SIZE, backing, readOnly: false }]);
  const { memory } = built;
  const disk = ramDisk(DISK_SIZE);
  await disk.write(0, noise(0, DISK_SIZE));
  const errors: VirtioError[] = [];
  const device = new VirtioBlkDevice(disk, { onError: (error) => errors.push(error) });
  const interrupts: true[] = [];
  const transport = { kick: () => device.kick(0), takeInterrupt: () => interrupts.splice(0).length > 0 };

  async function boot(): Promise<Guest> {
    await device.reset();
    const guest = new Guest(memory, settings, transport, disk);
    device.acceptFeatures(featuresOf(settings));
    const layout = layOutQueue(settings.base, settings.queueSize);
    device.startQueue(0, { memory, layout, interrupt: () => interrupts.push(true) });
    return guest;
  }

  try {
    let guest = await boot();
    for (const { request, scribbles } of steps) {
      if (scribbles.length === 0) {
        await guest.send(request);
        continue;
      }
      guest.offer(request);
      for (const each of scribbles) scribbleOn(memory, settings, each);
      device.kick(0);
      await passTurns(3);
      guest = await boot();
    }
  } finally {
    await device.reset();
  }
  for (const error of errors) expectError("the device", error, DEVICE_ERRORS);
  // A wild driver may have the device write anywhere in the guest, so only the guards and locks are left to check.
  built.refill(0);
  built.verify();
}

const hostileCase = plain({ kind: kind("hostile"), ring: hostileRings() });

async function checkHostile(ring: RingDescription): Promise<void> {
  const { memory, layout, features, verify } = buildRing(ring);
  const errors: VirtioError[] = [];
  const device = new VirtioBlkDevice(ramDisk(DISK_SIZE), { onError: (error) => errors.push(error) });
  device.acceptFeatures(features);
  device.startQueue(0, { memory, layout, interrupt() {} });
  await passTurns(3);
  await device.reset();
  for (const error of errors) expectError("the device", error, DEVICE_ERRORS);
  verify();
}

export default fc.asyncProperty(fc.oneof(ringCase, deviceCase, hostileCase), async (description) => {
  if (description.kind === "hostile") return checkHostile(description.ring);
  return description.kind === "rings" ? checkRings(description) : checkDevice(description);
});
