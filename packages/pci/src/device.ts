import { invalidArgument } from "@guestio/errors";

/** Guest physical addresses that a BAR decodes. */
export interface PciRange {
  readonly address: number;
  readonly size: number;
}

/**
 * What a VMM puts in a slot of its bus. An access has 1, 2 or 4 bytes and is aligned. Any other is ignored and reads
 * as all ones, so a VMM splits one of 8 bytes, low half first. No access waits, and none that a guest makes throws.
 */
export interface PciDevice {
  readConfig(offset: number, size: number): number;
  writeConfig(offset: number, size: number, value: number): void;
  /** Where the guest has put the BARs, while it lets them decode. It is a new list after each change. */
  readonly ranges: readonly PciRange[];
  /** Reads a register by its guest physical address. Outside `ranges` it gives all ones. */
  read(address: number, size: number): number;
  write(address: number, size: number, value: number): void;
  /** Resets the device, as a reset of the machine does. */
  reset(): void;
}

/** How a device interrupts. Either may be called from inside an access, and must not run the guest or throw. */
export interface PciInterrupts {
  /** Called at each change of INTA#, which starts low. Without it the device has no interrupt pin. */
  readonly setInterrupt?: ((level: boolean) => void) | undefined;
  /** Delivers a message, whose address and data the guest chose. Without it the device has no MSI-X. */
  readonly sendMessage?: ((address: number, data: number) => void) | undefined;
}

/** For a device that cannot work without interrupts. */
export function checkInterrupts(owner: string, { setInterrupt, sendMessage }: PciInterrupts): void {
  checkCallbacks(owner, { setInterrupt, sendMessage });
  if (!setInterrupt && !sendMessage) throw invalidArgument(`${owner}: it needs setInterrupt, sendMessage or both`);
}

/** Each may also be undefined. */
export function checkCallbacks(owner: string, callbacks: Readonly<Record<string, unknown>>): void {
  for (const [name, value] of Object.entries(callbacks)) {
    if (value === undefined || typeof value === "function") continue;
    throw invalidArgument(`${owner}: ${name} must be a function, not ${String(value)}`);
  }
}

/** The registers behind a 64-bit memory BAR. They get only aligned accesses of 1, 2 or 4 bytes, within `size`. */
export interface PciBar {
  /** A power of two, from 16 bytes to 2 GiB. */
  readonly size: number;
  read(offset: number, size: number): number;
  write(offset: number, size: number, value: number): void;
}
