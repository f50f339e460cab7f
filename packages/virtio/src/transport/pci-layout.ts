// Where the structures of a virtio device lie in BAR 0, and the capabilities that say so. Virtio 1.2, section 4.1.4.
import { field, struct, u8, u32le } from "@guestio/layout";
import type { PciBar, PciCapability } from "@guestio/pci";

/** Each structure has a page to itself, so that a VMM can treat notifications apart from the rest. */
export const STRUCTURE_SIZE = 0x1000;
export const Page = { common: 0, isr: 1, device: 2, notify: 3 } as const;
export const BAR_SIZE = 4 * STRUCTURE_SIZE;
/** The bytes between the notification addresses of two queues. */
export const NOTIFY_STRIDE = 4;

/** Section 4.1.4.3: the 32-bit words of the common structure, named by the fields in them from the low end. */
export const Common = {
  deviceFeatureSelect: 0x00,
  deviceFeatures: 0x04,
  driverFeatureSelect: 0x08,
  driverFeatures: 0x0c,
  configVectorAndQueueCount: 0x10,
  statusGenerationAndQueueSelect: 0x14,
  queueSizeAndVector: 0x18,
  queueEnableAndNotifyOffset: 0x1c,
  queueAddresses: 0x20,
  end: 0x38,
} as const;

const VENDOR_SPECIFIC = 0x09;
const Type = { common: 1, notify: 2, isr: 3, device: 4, window: 5 } as const;

/** `extra` is the multiplier of notifications, or the data of the window. */
const capability = struct("virtio_pci_cap", {
  id: u8,
  size: field(u8, { offset: 2 }),
  type: u8,
  bar: u8,
  offset: field(u32le, { offset: 8 }),
  length: u32le,
  extra: u32le,
});
const EXTRA = capability.offsetOf("extra");

function encode(type: number, offset: number, length: number, extra?: number): Uint8Array {
  const size = extra === undefined ? EXTRA : capability.size;
  return capability
    .encode({ id: VENDOR_SPECIFIC, size, type, bar: 0, offset, length, extra: extra ?? 0 })
    .slice(0, size);
}

/** Section 4.1.4.9: a way to the registers through configuration space, for firmware that cannot reach the BAR. */
function windowOn(registers: PciBar): PciCapability {
  function targetOf(bytes: Uint8Array, at: number) {
    const target = capability.decode(bytes);
    const { bar, offset, length } = target;
    // Section 4.1.4.9.2.
    const isValid = bar === 0 && [1, 2, 4].includes(length) && offset % length === 0 && offset < registers.size;
    return at >= EXTRA && isValid ? target : undefined;
  }
  const all = 0xffff_ffff;
  return {
    bytes: encode(Type.window, 0, 0, 0),
    writable: capability.encode({ id: 0, size: 0, type: 0, bar: 0xff, offset: all, length: all, extra: all }),
    beforeRead(bytes, at) {
      const target = targetOf(bytes, at);
      if (target)
        bytes.set(u32le.encode(registers.read(target.offset, target.length)).subarray(0, target.length), EXTRA);
    },
    afterWrite(bytes, at) {
      const target = targetOf(bytes, at);
      if (target) registers.write(target.offset, target.length, target.extra % 2 ** (8 * target.length));
    },
  };
}

export function capabilitiesOf(registers: PciBar, queues: number, configSize: number): PciCapability[] {
  const pointer = (name: keyof typeof Page, length: number, extra?: number) => ({
    bytes: encode(Type[name], Page[name] * STRUCTURE_SIZE, length, extra),
  });
  return [
    pointer("common", Common.end),
    pointer("notify", Math.max(queues, 1) * NOTIFY_STRIDE, NOTIFY_STRIDE),
    pointer("isr", 1),
    // Section 4.1.4.6: only a device with a configuration space has this one. Linux refuses one of length 0.
    ...(configSize > 0 ? [pointer("device", configSize)] : []),
    windowOn(registers),
  ];
}
