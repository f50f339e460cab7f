import { hex, messageOf, type StateReader } from "@guestio/errors";
import type { GuestMemory } from "@guestio/guestmem";
import { badQueue } from "../errors.ts";
import { DeviceQueue } from "../queue/device-queue.ts";
import type { QueueHandler, QueueSignals, VirtioDevice } from "./device.ts";

export const AREAS = ["descriptorArea", "driverArea", "deviceArea"] as const;
export type Area = (typeof AREAS)[number];

/** All that is known of a queue while no device is working on it. The addresses are as the driver wrote them. */
export interface QueueRegisters extends Record<Area, bigint> {
  size: number;
  ready: boolean;
  broken: boolean;
  /** Where it stopped. It is null until it has run. */
  position: number | null;
}

export interface SlotHooks {
  interrupt(index: number): void;
  onBroken(index: number, thrown: unknown): void;
  /** The last requests of a queue that was told to stop end with `stopping`. */
  waitFor(stopping: Promise<void>): void;
}

interface Run {
  readonly queue: DeviceQueue;
  handler: QueueHandler | undefined;
  isStopping: boolean;
  /** The driver has given the queue up, so that what its last requests signal is of no interest. */
  isDisowned: boolean;
}

/** One of a device's queues: its registers, and the device's work on it while it runs. */
export class QueueSlot {
  readonly index: number;
  readonly maxSize: number;
  registers: QueueRegisters;
  readonly #hooks: SlotHooks;
  #run: Run | undefined;

  constructor(index: number, maxSize: number, hooks: SlotHooks) {
    this.index = index;
    this.maxSize = maxSize;
    this.#hooks = hooks;
    this.registers = this.#initialRegisters();
  }

  /** Whether the device may touch the queue's memory. */
  get isInUse(): boolean {
    return this.#run !== undefined;
  }

  /** Sections 4.1.4.3.2 and 4.2.2.2: a driver leaves the size and the addresses of a ready queue alone. */
  setSize(size: number): void {
    if (!this.registers.ready) this.registers.size = size;
  }

  setAddress(area: Area, half: number, word: number): void {
    if (!this.registers.ready) this.registers[area] = withWord(this.registers[area], half, word);
  }

  /** Says whether it has started now, and so needs its first kick. */
  start(device: VirtioDevice, memory: GuestMemory, features: bigint): boolean {
    if (this.#run || !this.registers.ready || this.registers.broken) return false;
    try {
      const queue = this.#open(this.registers, memory, features);
      const run: Run = { queue, handler: undefined, isStopping: false, isDisowned: false };
      this.#run = run;
      run.handler = device.serveQueue(this.index, queue, this.#signalsOf(run));
    } catch (error) {
      this.#fail(error);
    }
    return !this.registers.broken;
  }

  kick(): void {
    const run = this.#run;
    if (!run || run.isStopping || this.registers.broken) return;
    try {
      run.handler?.kick();
    } catch (error) {
      if (!run.isDisowned) this.#fail(error);
    }
  }

  /** It can be started again, where it left off, once it is no longer in use. */
  stop(): void {
    const run = this.#run;
    if (!run || run.isStopping) return;
    run.isStopping = true;
    const { fail } = this.#signalsOf(run);
    const end = () => {
      if (!run.isDisowned) this.registers.position = run.queue.position;
      this.#run = undefined;
    };
    let stopping: unknown;
    try {
      stopping = run.handler?.stop?.();
    } catch (error) {
      fail(error);
    }
    if (stopping)
      this.#hooks.waitFor(
        Promise.resolve(stopping)
          .then(() => {}, fail)
          .finally(end),
      );
    else end();
  }

  /** The driver takes the queue back. When it is next made ready, it is a new one. */
  disable(): void {
    if (this.#run) this.#run.isDisowned = true;
    this.registers = { ...this.registers, ready: false, broken: false, position: null };
    this.stop();
  }

  reset(): void {
    this.disable();
    this.registers = this.#initialRegisters();
  }

  save(): object {
    const addresses = AREAS.map((area) => [area, hex(this.registers[area])]);
    return { maxSize: this.maxSize, ...this.registers, ...Object.fromEntries(addresses) };
  }

  /** Checks what `save` gave, and changes nothing. */
  readSaved(saved: StateReader, memory: GuestMemory, features: bigint): QueueRegisters {
    saved.expect("maxSize", this.maxSize);
    const registers = {
      size: saved.integer("size", 0xffff_ffff),
      descriptorArea: saved.u64("descriptorArea"),
      driverArea: saved.u64("driverArea"),
      deviceArea: saved.u64("deviceArea"),
      ready: saved.boolean("ready"),
      broken: saved.boolean("broken"),
      position: saved.unchecked("position") === null ? null : saved.integer("position", 0xffff),
    };
    if (registers.position === null || registers.broken) return registers;
    // It ran where it was saved. If it cannot run here, the fault is not the guest's.
    if (!registers.ready) throw saved.error(`queue ${this.index} has a position and is not ready`);
    try {
      this.#open(registers, memory, features);
    } catch (error) {
      throw saved.error(`queue ${this.index}: ${messageOf(error)}`);
    }
    return registers;
  }

  /** Section 4.1.4.3: the size starts as the largest. */
  #initialRegisters(): QueueRegisters {
    const addresses = { descriptorArea: 0n, driverArea: 0n, deviceArea: 0n };
    return { size: this.maxSize, ...addresses, ready: false, broken: false, position: null };
  }

  #open(registers: QueueRegisters, memory: GuestMemory, features: bigint): DeviceQueue {
    const { size, position } = registers;
    // Sections 4.1.5.1.3 and 4.2.2.2.
    if (size > this.maxSize) throw badQueue(`a queue of ${size} is larger than the ${this.maxSize} that were offered`);
    // An address that is large enough to be rounded is no safe integer afterwards, and so is refused.
    const layout = {
      size,
      descriptorArea: Number(registers.descriptorArea),
      driverArea: Number(registers.driverArea),
      deviceArea: Number(registers.deviceArea),
    };
    return new DeviceQueue(memory, layout, features, { position: position ?? undefined, maxChain: this.maxSize });
  }

  #signalsOf(run: Run): QueueSignals {
    // Section 2.4.1: nothing is heard of a queue after its reset.
    const isHeard = () => this.#run === run && !run.isDisowned;
    return {
      interrupt: () => {
        if (isHeard()) this.#hooks.interrupt(this.index);
      },
      fail: (error) => {
        if (isHeard()) this.#fail(error);
      },
    };
  }

  #fail(thrown: unknown): void {
    if (this.registers.broken) return;
    this.registers.broken = true;
    this.#hooks.onBroken(this.index, thrown);
  }
}

/** One of the two 32-bit words of a 64-bit register. Any other reads as zero. */
export const wordOf = (value: bigint, index: number): number =>
  index > 1 ? 0 : Number(BigInt.asUintN(32, value >> BigInt(32 * index)));

export function withWord(value: bigint, index: number, word: number): bigint {
  if (index > 1) return value;
  const shift = BigInt(32 * index);
  return (value & ~(0xffff_ffffn << shift)) | (BigInt(word >>> 0) << shift);
}
