import { allParts, type Disk } from "@guestio/disk";
import { checkOptions, invalidArgument, type SavedState, StateReader } from "@guestio/errors";
import { GuestMemory } from "@guestio/guestmem";
import {
  checkCallbacks,
  checkInterrupts,
  type PciDevice,
  PciFunction,
  type PciInterrupts,
  type PciRange,
} from "@guestio/pci";
import type { NvmeError } from "./errors.ts";
import { pciExpress, powerManagement } from "./pci-capabilities.ts";
import { DEVICE_ID, SUBSYSTEM_VENDOR_ID, VENDOR_ID } from "./protocol.ts";
import { BAR_SIZE, Registers } from "./registers.ts";
import { OWNER, Subsystem } from "./subsystem.ts";

/** It needs `setInterrupt`, `sendMessage` or both. */
export interface NvmeControllerOptions extends PciInterrupts {
  readonly memory: GuestMemory;
  /** 1 to 20 printable ASCII characters. Each controller of a machine needs its own, or Linux uses only the first. */
  readonly serial: string;
  /** The most IO queues that a driver may make, 1 to 256; by default 16. */
  readonly queues?: number | undefined;
  /** Told why a command failed or the controller stopped. A guest can have it called without limit. */
  readonly onError?: ((error: NvmeError) => void) | undefined;
}

/** Section 2.1.5: mass storage, non-volatile memory, NVM Express. */
const CLASS_CODE = 0x01_08_02;
const STATE = { kind: "nvme", version: 1 };

function checkMemory(memory: GuestMemory): void {
  if (memory instanceof GuestMemory) return;
  throw invalidArgument(`${OWNER}: memory must be a GuestMemory, not ${String(memory)}`);
}

/** What `onError` throws must not unwind through a command, which would then be answered twice or never. */
const shielded = (onError: NvmeControllerOptions["onError"]) => (error: NvmeError) => {
  try {
    onError?.(error);
  } catch (thrown) {
    queueMicrotask(() => {
      throw thrown;
    });
  }
};

/** An NVMe 1.4 controller as a PCI function. Its disks become the namespaces from 1 on, and it never closes them. */
export class NvmeController implements PciDevice {
  readonly #subsystem: Subsystem;
  readonly #function: PciFunction;
  readonly #registers: Registers;

  constructor(disks: Disk | readonly Disk[], options: NvmeControllerOptions) {
    checkOptions(OWNER, options, ["memory", "serial", "queues", "setInterrupt", "sendMessage", "onError"]);
    const { memory, serial, queues = 16, setInterrupt, sendMessage, onError } = options;
    checkMemory(memory);
    checkInterrupts(OWNER, options);
    checkCallbacks(OWNER, { onError });
    const list: readonly Disk[] = Array.isArray(disks) ? disks : [disks];
    this.#subsystem = new Subsystem(list, { serial, queues, hasMsix: sendMessage !== undefined });
    this.#function = new PciFunction({
      vendorId: VENDOR_ID,
      deviceId: DEVICE_ID,
      classCode: CLASS_CODE,
      subsystemVendorId: SUBSYSTEM_VENDOR_ID,
      bars: [
        {
          size: BAR_SIZE,
          read: (offset, size) => this.#registers.read(offset, size),
          write: (offset, size, value) => this.#registers.write(offset, size, value),
        },
      ],
      capabilities: [
        powerManagement(),
        pciExpress({ isBusy: () => !this.#registers.isIdle, reset: () => this.#function.reset() }),
      ],
      vectors: this.#subsystem.vectors,
      setInterrupt,
      sendMessage,
      onBusMaster: () => this.#registers.updateSession(),
      onReset: () => this.#registers.reset(),
    });
    this.#registers = new Registers(this.#subsystem, this.#function, memory, shielded(onError));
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

  /** The machine has been reset. Commands in flight still end, which `pause` waits for. */
  reset(): void {
    const { counts } = this.#subsystem.health;
    counts.powerCycles++;
    if (this.#registers.isInUse) counts.unsafeShutdowns++;
    this.#function.reset();
  }

  /** Tells the driver of each disk whose size has changed since the last call. */
  notifyResize(): void {
    this.#registers.noteResizes();
  }

  /** Flushes every disk. If that fails, so does the guest's next flush, even after a save and a restore. */
  flush(): Promise<void> {
    return allParts(this.#subsystem.namespaces.map(({ flushes }) => flushes.flush()));
  }

  /** Takes no more commands, and resolves when those in flight are answered. Then nothing writes to guest memory. */
  pause(): Promise<void> {
    return this.#registers.pause();
  }

  /** Goes on, beginning with the commands that came meanwhile. */
  resume(): void {
    this.#registers.resume();
  }

  /** Moves to a new layout of memory. Resolves when no command uses the old one any more. */
  async setMemory(memory: GuestMemory): Promise<void> {
    checkMemory(memory);
    await this.#registers.setMemory(memory);
  }

  /** The controller's state, after `await pause()`. Memory and disks are not part of it. */
  save(): SavedState {
    const registers = this.#registers;
    if (!registers.isPaused || !registers.isIdle) throw invalidArgument(`${OWNER}: await pause() before save()`);
    return { ...STATE, ...this.#subsystem.save(), ...registers.save(), pci: this.#function.save() };
  }

  /** Takes what `save` gave, and is then paused. It throws `BAD_STATE`, and changes nothing, if that does not fit. */
  restore(state: unknown): void {
    if (!this.#registers.isIdle) throw invalidArgument(`${OWNER}: await pause() before restore()`);
    const saved = StateReader.open(state, STATE.kind, STATE.version);
    const steps = [this.#subsystem.prepareRestore(saved), this.#registers.prepareRestore(saved)];
    this.#function.restore(saved.unchecked("pci"));
    for (const step of steps) step();
  }
}
