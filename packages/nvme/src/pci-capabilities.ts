// The capabilities that section 2 gives a controller, beside MSI-X.
import type { PciCapability } from "@guestio/pci";

const PowerManagement = { id: 0x01, size: 8, version: 3, control: 4, stateBits: 3, d3: 3, noSoftReset: 8 } as const;

/** Section 2.2. The controller works on in D3, and keeps its state. */
export function powerManagement(): PciCapability {
  const { id, size, version, control, stateBits, d3, noSoftReset } = PowerManagement;
  const [bytes, writable] = [new Uint8Array(size), new Uint8Array(size)];
  bytes.set([id, 0, version, 0, noSoftReset]);
  writable[control] = stateBits;
  return {
    bytes,
    writable,
    afterWrite(live) {
      // There is no D1 or D2.
      if (((live[control] as number) & stateBits) !== d3) live[control] = noSoftReset;
    },
  };
}

const Express = { id: 0x10, size: 60, flags: 2, capabilities: 4, control: 8, status: 10 } as const;
/** Version 2, as an endpoint that is part of the root complex, and so has no link to describe. */
const INTEGRATED_ENDPOINT = 0x92;
const ROLE_BASED_ERRORS = 1 << 15;
const CAN_RESET = 1 << 28;
/** Relaxed ordering, no snoop, and read requests of 512 bytes. */
const DEFAULT_CONTROL = 0x2810;
/** All but the extended tags, phantom functions and auxiliary power, which it lacks. */
const WRITABLE_CONTROL = 0xf8ff;
const START_RESET = 0x80;
const TRANSACTIONS_PENDING = 0x20;

/** Section 2.5, with the function level reset that it demands. */
export function pciExpress(device: { isBusy(): boolean; reset(): void }): PciCapability {
  const [bytes, writable] = [Buffer.alloc(Express.size), Buffer.alloc(Express.size)];
  bytes.writeUInt8(Express.id, 0);
  bytes.writeUInt16LE(INTEGRATED_ENDPOINT, Express.flags);
  bytes.writeUInt32LE(CAN_RESET | ROLE_BASED_ERRORS, Express.capabilities);
  bytes.writeUInt16LE(DEFAULT_CONTROL, Express.control);
  writable.writeUInt16LE(WRITABLE_CONTROL, Express.control);
  return {
    bytes,
    writable,
    beforeRead(live) {
      live[Express.status] = device.isBusy() ? TRANSACTIONS_PENDING : 0;
    },
    afterWrite(live) {
      if ((live[Express.control + 1] as number) & START_RESET) device.reset();
    },
  };
}
