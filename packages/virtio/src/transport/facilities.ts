// What every transport has, whatever its registers look like: "Basic Facilities", section 2 of virtio 1.2.
import { hex, invalidArgument, type StateReader } from "@guestio/errors";
import { GuestMemory } from "@guestio/guestmem";
import { inContext, protocolError, VirtioError } from "../errors.ts";
import { has, VirtioFeature } from "../features.ts";
import { MAX_RING_SIZE } from "../queue/layout.ts";
import type { VirtioDevice } from "./device.ts";
import { DeviceConfig } from "./device-config.ts";
import { QueueSlot, type SlotHooks, withWord, wordOf } from "./queue-slot.ts";

/** Section 2.1. */
const Status = { acknowledge: 1, driver: 2, driverOk: 4, featuresOk: 8, needsReset: 64, failed: 128 } as const;
const DRIVER_STATUS = Status.acknowledge | Status.driver | Status.driverOk | Status.featuresOk | Status.failed;
const LIVE = Status.featuresOk | Status.driverOk;

/** Sections 4.1.4.5 and 4.2.2: the bits of the interrupt status. */
const Cause = { queue: 1, config: 2 } as const;

/** Section 6: bits 37 to 41 ask for registers that these transports lack, such as those that reset one queue. */
const UNSUPPORTED_FEATURES = 0x1fn << 37n;
/** Section 4.1.2 leaves room for no higher one. */
const MAX_DEVICE_ID = 63;
/** With the registers of MMIO, the configuration space fills a page. */
const MAX_CONFIG_SIZE = 0xf00;
const MAX_QUEUES = 1024;
/** Each write to the configuration space may start work, such as a flush, and a guest never has to wait for it. */
const MAX_PENDING = 4096;
const MAX_WORD = 0xffff_ffff;

export interface TransportOptions {
  readonly memory: GuestMemory;
  /** Told why the device needs a reset or refused the driver's features. A guest can have it called without limit. */
  readonly onError?: ((error: VirtioError) => void) | undefined;
}

/** What one kind of transport does in its own way. */
export interface Bus {
  /** Told the level whenever it may have changed. */
  setInterrupt(level: boolean): void;
  /** Signals a queue, or with none a change of configuration, if the driver has asked for messages. Says if it has. */
  trySendMessage?(queue: number | undefined): boolean;
  mayAccessMemory?(): boolean;
  onReset?(): void;
}

export function checkCallback(owner: string, name: string, value: unknown): void {
  if (typeof value !== "function") throw invalidArgument(`${owner}: ${name} must be a function, not ${String(value)}`);
}

function checkMemory(owner: string, memory: GuestMemory): void {
  if (memory instanceof GuestMemory) return;
  throw invalidArgument(`${owner}: memory must be a GuestMemory, not ${String(memory)}`);
}

function checkDevice(owner: string, device: VirtioDevice): void {
  checkCallback(owner, "the device's serveQueue", device?.serveQueue);
  const { deviceId, offeredFeatures, queueSizes, configSize = 0 } = device;
  const isIn = (value: number, min: number, max: number) => Number.isInteger(value) && value >= min && value <= max;
  const isQueueSize = (size: number) => isIn(size, 1, MAX_RING_SIZE) && (size & (size - 1)) === 0;
  const wrong = (name: string, wanted: string, value: unknown) =>
    invalidArgument(`${owner}: the device's ${name} must be ${wanted}, not ${String(value)}`);
  if (!isIn(deviceId, 1, MAX_DEVICE_ID)) throw wrong("deviceId", `1 to ${MAX_DEVICE_ID}`, deviceId);
  if (typeof offeredFeatures !== "bigint") throw wrong("offeredFeatures", "a bigint", offeredFeatures);
  if (!isIn(configSize, 0, MAX_CONFIG_SIZE)) throw wrong("configSize", `0 to ${MAX_CONFIG_SIZE}`, configSize);
  if (!Array.isArray(queueSizes) || queueSizes.length > MAX_QUEUES || !queueSizes.every(isQueueSize)) {
    throw wrong("queueSizes", `a list of at most ${MAX_QUEUES} powers of two up to ${MAX_RING_SIZE}`, queueSizes);
  }
  if (configSize > 0) checkCallback(owner, "the device's readConfig", device.readConfig);
  if (device.save || device.restore) {
    for (const name of ["save", "restore"] as const) checkCallback(owner, `the device's ${name}`, device[name]);
  }
}

/**
 * A device's status, features, queues and interrupt status. Nothing here waits: a queue that is told to stop and
 * still has requests in flight is noted, and whatever that holds up happens when they end.
 */
export class Facilities implements SlotHooks {
  readonly device: VirtioDevice;
  readonly queues: readonly QueueSlot[];
  readonly config: DeviceConfig;
  deviceFeatureSelect = 0;
  driverFeatureSelect = 0;
  queueSelect = 0;
  readonly #owner: string;
  readonly #bus: Bus;
  readonly #onError: (error: VirtioError) => void;
  readonly #offeredFeatures: bigint;
  /** Queues that are stopping, and writes to the configuration space that are being carried out. */
  readonly #pending = new Set<Promise<void>>();
  #memory: GuestMemory;
  #status = 0;
  #driverFeatures = 0n;
  #interruptStatus = 0;
  #isResetting = false;
  #isPaused = false;

  constructor(owner: string, device: VirtioDevice, { memory, onError = () => {} }: TransportOptions, bus: Bus) {
    checkDevice(owner, device);
    checkMemory(owner, memory);
    checkCallback(owner, "onError", onError);
    this.device = device;
    this.queues = device.queueSizes.map((maxSize, index) => new QueueSlot(index, maxSize, this));
    this.config = new DeviceConfig(device);
    this.#owner = owner;
    this.#bus = bus;
    this.#onError = onError;
    // Section 6.2: a device offers VERSION_1.
    this.#offeredFeatures =
      BigInt.asUintN(64, device.offeredFeatures & ~UNSUPPORTED_FEATURES) | VirtioFeature.VERSION_1;
    this.#memory = memory;
  }

  get selectedQueue(): QueueSlot | undefined {
    return this.queues[this.queueSelect];
  }

  get deviceFeatureWord(): number {
    return wordOf(this.#offeredFeatures, this.deviceFeatureSelect);
  }

  get driverFeatureWord(): number {
    return wordOf(this.#driverFeatures, this.driverFeatureSelect);
  }

  get interruptStatus(): number {
    return this.#interruptStatus;
  }

  /** Whether requests from before the last reset are still in flight. */
  get isResetting(): boolean {
    return this.#isResetting;
  }

  /**
   * Section 2.4.1: it reads as 0 only once a reset is over. Until then it has the bit that a driver sets first, so
   * that one that does not wait, as Linux does not on MMIO, adds its own bits to nothing that could do harm.
   */
  get status(): number {
    return this.#status || (this.#isResetting ? Status.acknowledge : 0);
  }

  writeStatus(value: number): void {
    if (value === 0) {
      this.reset();
      return;
    }
    // Section 2.1.1: a driver never clears a bit.
    const added = value & DRIVER_STATUS & ~this.#status;
    this.#status |= added & ~Status.featuresOk;
    if (added & Status.featuresOk) this.#negotiate();
    // Section 3.1.1 gives the order of the steps.
    if (added & Status.driverOk && !(this.#status & Status.featuresOk)) {
      this.#needReset(protocolError("the driver set DRIVER_OK without FEATURES_OK, as one for a legacy device does"));
    }
    this.updateQueues();
  }

  /** Section 3.1.1: the features are final after FEATURES_OK. */
  writeDriverFeatures(word: number): void {
    if (this.#status & Status.featuresOk) return;
    this.#driverFeatures = withWord(this.#driverFeatures, this.driverFeatureSelect, word);
  }

  writeConfig(offset: number, size: number, value: number): void {
    const fail = (error: unknown) => this.#needReset(inContext("a configuration write", error, "VIRTIO_PROTOCOL"));
    try {
      if (this.#pending.size > MAX_PENDING) throw protocolError(`more than ${MAX_PENDING} are unfinished`);
      const writing = this.config.write(offset, size, value);
      if (writing) this.waitFor(Promise.resolve(writing).catch(fail));
    } catch (error) {
      fail(error);
    }
  }

  enableQueue(queue: QueueSlot): void {
    queue.registers.ready = true;
    this.updateQueues();
  }

  acknowledge(causes: number): void {
    this.#setInterruptStatus(this.#interruptStatus & ~causes);
  }

  /** Section 2.4.1. The registers are as new at once, and no queue starts until the old requests have ended. */
  reset(): void {
    this.#status = this.deviceFeatureSelect = this.driverFeatureSelect = this.queueSelect = 0;
    this.#driverFeatures = 0n;
    for (const queue of this.queues) queue.reset();
    this.#isResetting = this.queues.some((queue) => queue.isInUse);
    this.device.reset?.();
    this.#bus.onReset?.();
    this.#setInterruptStatus(0);
  }

  /** Starts the queues that should be running, and stops those that should not. */
  updateQueues(): void {
    this.#isResetting &&= this.queues.some((queue) => queue.isInUse);
    const started: QueueSlot[] = [];
    for (const queue of this.queues) {
      if (!this.#mayRun) queue.stop();
      else if (queue.start(this.device, this.#memory, this.#driverFeatures)) started.push(queue);
    }
    // A request in one queue may be about those in another, as an abort is, so all have started before any is served.
    for (const queue of started) queue.kick();
  }

  interrupt(queue: number): void {
    // Section 4.1.4.5.1: with MSI-X a queue leaves the interrupt status alone.
    if (!this.#bus.trySendMessage?.(queue)) this.#setInterruptStatus(this.#interruptStatus | Cause.queue);
  }

  /** Section 4.1.4.5.1: the bit is set first, even with MSI-X. */
  notifyConfigChange(): void {
    if (!(this.#status & Status.driverOk)) return;
    this.#setInterruptStatus(this.#interruptStatus | Cause.config);
    this.#bus.trySendMessage?.(undefined);
  }

  onBroken(index: number, thrown: unknown): void {
    const namesQueue = thrown instanceof VirtioError && thrown.queue === index;
    this.#needReset(namesQueue ? thrown : inContext(`queue ${index} stopped`, thrown, "VIRTIO_BAD_QUEUE", index));
  }

  waitFor(work: Promise<void>): void {
    const pending = work.finally(() => {
      this.#pending.delete(pending);
      this.updateQueues();
    });
    this.#pending.add(pending);
  }

  async pause(): Promise<void> {
    this.#isPaused = true;
    this.updateQueues();
    while (this.#isPaused && this.#pending.size > 0) await Promise.all(this.#pending);
  }

  resume(): void {
    this.#isPaused = false;
    this.updateQueues();
  }

  async setMemory(memory: GuestMemory): Promise<void> {
    checkMemory(this.#owner, memory);
    this.#memory = memory;
    for (const queue of this.queues) queue.stop();
    const stopping = [...this.#pending];
    this.updateQueues();
    await Promise.all(stopping);
  }

  save(): object {
    if (!this.#isPaused || this.#pending.size > 0) throw invalidArgument(`${this.#owner}: await pause() before save()`);
    return {
      deviceId: this.device.deviceId,
      status: this.#status,
      driverFeatures: hex(this.#driverFeatures),
      deviceFeatureSelect: this.deviceFeatureSelect,
      driverFeatureSelect: this.driverFeatureSelect,
      queueSelect: this.queueSelect,
      interruptStatus: this.#interruptStatus,
      configGeneration: this.config.generation,
      queues: this.queues.map((queue) => queue.save()),
      device: this.device.save?.() ?? null,
    };
  }

  /** `restoreBus` takes the transport's own part, or throws and changes nothing. So does this as a whole. */
  restore(saved: StateReader, restoreBus: () => void = () => {}): void {
    if (this.#pending.size > 0 || this.queues.some((queue) => queue.isInUse)) {
      throw invalidArgument(`${this.#owner}: await pause() before restore()`);
    }
    saved.expect("deviceId", this.device.deviceId);
    const status = saved.flags("status", DRIVER_STATUS | Status.needsReset);
    const features = saved.u64("driverFeatures");
    const problem = status & Status.featuresOk ? this.#problemWith(features) : undefined;
    if (problem) throw saved.error(problem);
    const selectors = {
      deviceFeatureSelect: saved.integer("deviceFeatureSelect", MAX_WORD),
      driverFeatureSelect: saved.integer("driverFeatureSelect", MAX_WORD),
      queueSelect: saved.integer("queueSelect", MAX_WORD),
    };
    const interruptStatus = saved.flags("interruptStatus", Cause.queue | Cause.config);
    const generation = saved.integer("configGeneration", MAX_WORD);
    const queues = saved.list("queues", this.queues.length, this.queues.length, (list, index) => {
      const queue = this.queues[index] as QueueSlot;
      return { queue, registers: queue.readSaved(list.object(index), this.#memory, features) };
    });
    this.#restoreDevice(saved, status & Status.featuresOk ? features : undefined, restoreBus);

    this.#isPaused = true;
    this.#status = status;
    this.#driverFeatures = features;
    Object.assign(this, selectors);
    for (const { queue, registers } of queues) queue.registers = registers;
    this.config.restore(generation);
    this.#setInterruptStatus(interruptStatus);
  }

  /** Section 2.1.2: no buffer is used before DRIVER_OK. */
  get #mayRun(): boolean {
    const isLive = (this.#status & LIVE) === LIVE && !this.#isResetting && !this.#isPaused;
    return isLive && (this.#bus.mayAccessMemory?.() ?? true);
  }

  #restoreDevice(saved: StateReader, features: bigint | undefined, restoreBus: () => void): void {
    const { device } = this;
    const state = saved.unchecked("device");
    if (!device.restore) {
      if (state !== null) throw saved.error("the device has no restore method, so its state must be null");
      restoreBus();
      device.reset?.();
      if (features !== undefined) device.acceptFeatures?.(features);
      return;
    }
    const before = device.save?.();
    device.restore(state);
    try {
      restoreBus();
    } catch (error) {
      device.restore(before);
      throw error;
    }
  }

  /** Section 2.2.2: a device that refuses the features leaves FEATURES_OK clear. */
  #negotiate(): void {
    try {
      const problem = this.#problemWith(this.#driverFeatures);
      if (problem) throw protocolError(problem);
      this.device.acceptFeatures?.(this.#driverFeatures);
      this.#status |= Status.featuresOk;
    } catch (error) {
      this.#onError(inContext("the features were refused", error, "VIRTIO_PROTOCOL"));
    }
  }

  /** Sections 2.2.1 and 6.1. */
  #problemWith(features: bigint): string | undefined {
    const unknown = features & ~this.#offeredFeatures;
    if (unknown !== 0n) return `the driver chose the features ${hex(unknown)}, which are not offered`;
    return has(features, VirtioFeature.VERSION_1) ? undefined : "the driver did not choose VERSION_1";
  }

  /** Section 2.1.2: the driver learns of it as of a change of configuration. */
  #needReset(error: VirtioError): void {
    this.#status |= Status.needsReset;
    this.notifyConfigChange();
    this.#onError(error);
  }

  #setInterruptStatus(causes: number): void {
    this.#interruptStatus = causes;
    this.#bus.setInterrupt(causes !== 0);
  }
}
