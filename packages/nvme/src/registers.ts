// Section 3.1, and the resets and shutdowns of sections 7.3 and 7.6.
import { hex, type StateReader } from "@guestio/errors";
import { type GuestMemory, PlainAccess } from "@guestio/guestmem";
import { laneOf, type PciFunction } from "@guestio/pci";
import { fatalError, invalidField, type NvmeError } from "./errors.ts";
import { Interrupts } from "./interrupts.ts";
import { MAX_QUEUE_SIZE, VERSION } from "./protocol.ts";
import { Session, type SessionHost } from "./session.ts";
import type { Subsystem } from "./subsystem.ts";

/** Section 2.1.10 asks for at least 16 KiB. */
export const BAR_SIZE = 0x4000;

const Register = {
  capabilitiesLow: 0x00,
  capabilitiesHigh: 0x04,
  version: 0x08,
  maskSet: 0x0c,
  maskClear: 0x10,
  configuration: 0x14,
  status: 0x1c,
  doorbells: 0x1000,
} as const;

/** Sections 3.1.8 to 3.1.10: AQA and the halves of ASQ and ACQ follow each other. These are their bits. */
const ADMIN_REGISTERS = 0x24;
const ADMIN_BITS = [0x0fff_0fff, 0xffff_f000, 0xffff_ffff, 0xffff_f000, 0xffff_ffff];

/** Section 3.1.1. A reset waits for the disks, so the timeout is the longest there is: 255 half seconds. */
const CONTIGUOUS_QUEUES = 2 ** 16;
const CAPABILITIES_LOW = MAX_QUEUE_SIZE - 1 + CONTIGUOUS_QUEUES + 255 * 2 ** 24;
/** The NVM command set, doorbells 4 bytes apart, and only pages of 4 KiB. */
const CAPABILITIES_HIGH = 1 << 5;

/** Section 3.1.5. `choices` are the command set, the page size and the arbitration, of each of which there is only 0. */
const Cc = { enable: 1, choices: 0x3ff0, shutdown: 0xc000, all: 0xff_fff1 } as const;
/** Section 3.1.6. */
const Csts = { ready: 1, fatal: 2 } as const;
/** A shutdown that has failed never shows as complete. */
const SHUTDOWN_STATUS = { none: 0, occurring: 1 << 2, failed: 1 << 2, complete: 2 << 2 } as const;
type Shutdown = keyof typeof SHUTDOWN_STATUS;

/**
 * The registers of BAR 0, and the life of the session behind them. No access waits: what has to wait for a disk is noted,
 * and `#advance` takes the next step when it ends.
 */
export class Registers implements SessionHost {
  readonly subsystem: Subsystem;
  readonly interrupts: Interrupts;
  readonly report: (error: NvmeError) => void;
  access: PlainAccess;
  configuration = 0;
  readonly #function: PciFunction;
  #admin = ADMIN_BITS.map(() => 0);
  #session: Session | undefined;
  /** The commands of a session that was reset. The next one starts after them, or an old write could land on a new one. */
  #draining: Promise<void> | undefined;
  #shuttingDown: Promise<void> | undefined;
  #shutdown: Shutdown = "none";
  #isFatal = false;
  #isPaused = false;

  constructor(subsystem: Subsystem, pciFunction: PciFunction, memory: GuestMemory, report: (error: NvmeError) => void) {
    this.subsystem = subsystem;
    this.interrupts = new Interrupts(pciFunction);
    this.report = report;
    this.access = new PlainAccess(memory);
    this.#function = pciFunction;
    subsystem.health.powered.start();
  }

  get isIdle(): boolean {
    return !this.#draining && !this.#shuttingDown && (this.#session?.isIdle ?? true);
  }

  get isPaused(): boolean {
    return this.#isPaused;
  }

  /** Whether a driver has been using the controller, and has not shut it down. */
  get isInUse(): boolean {
    return this.#session !== undefined && this.#shutdown !== "complete";
  }

  read(offset: number, size: number): number {
    return laneOf(this.#wordAt(offset - (offset % 4)), offset, size);
  }

  /** Section 3: a driver writes whole dwords. */
  write(offset: number, size: number, value: number): void {
    if (size !== 4) return;
    if (offset >= Register.doorbells) this.#session?.ring((offset - Register.doorbells) / 4, value & 0xffff);
    else if (offset === Register.configuration) this.#configure(value & Cc.all);
    else if (offset === Register.maskSet) this.interrupts.mask |= value;
    else if (offset === Register.maskClear) this.interrupts.mask &= ~value;
    else {
      const index = (offset - ADMIN_REGISTERS) / 4;
      const bits = ADMIN_BITS[index];
      if (bits !== undefined) this.#admin[index] = (value & bits) >>> 0;
    }
  }

  /** Section 7.3.2: unlike a driver's reset, that of the PCI function clears the admin queues' registers too. */
  reset(): void {
    this.configuration = 0;
    this.#admin.fill(0);
    this.#resetController();
  }

  /** Section 10.5. */
  halt(error: NvmeError): void {
    this.#isFatal = true;
    this.#session?.stop();
    this.report(error);
  }

  /** Lets the session take commands, or stops it. */
  updateSession(): void {
    const mayRun = !this.#isPaused && !this.#isFatal && this.#shutdown === "none" && this.#function.isBusMaster;
    if (mayRun) this.#session?.run();
    else this.#session?.stop();
  }

  noteResizes(): void {
    // A driver that starts later identifies every namespace anyway.
    for (const namespace of this.subsystem.namespaces) {
      if (namespace.takeResize()) this.#session?.noteResize(namespace.id);
    }
  }

  async pause(): Promise<void> {
    this.#isPaused = true;
    this.subsystem.health.powered.stop();
    this.updateSession();
    while (this.#isPaused && !this.isIdle) await Promise.all([this.#settled(), this.#shuttingDown]);
    this.interrupts.announce();
  }

  resume(): void {
    this.#isPaused = false;
    this.subsystem.health.powered.start();
    this.updateSession();
  }

  /** Commands in flight keep their buffers in the old memory, and are answered in the new. */
  async setMemory(memory: GuestMemory): Promise<void> {
    this.access = new PlainAccess(memory);
    await this.#settled();
  }

  save(): object {
    this.interrupts.announce();
    return {
      configuration: this.configuration,
      adminRegisters: [...this.#admin],
      interruptMask: this.interrupts.mask,
      shutdown: this.#shutdown,
      isFatal: this.#isFatal,
      session: this.#session?.save() ?? null,
    };
  }

  /** Checks a state, and gives the function that takes it on. */
  prepareRestore(saved: StateReader): () => void {
    const configuration = saved.flags("configuration", Cc.all);
    const admin = saved.list("adminRegisters", ADMIN_BITS.length, ADMIN_BITS.length, (list, index) => {
      const value = list.integer(index, 0xffff_ffff);
      list.expect(index, (value & (ADMIN_BITS[index] as number)) >>> 0);
      return value;
    });
    const mask = saved.integer("interruptMask", 0xffff_ffff);
    const isFatal = saved.boolean("isFatal");
    const shutdown = saved.unchecked("shutdown");
    if (shutdown !== "none" && shutdown !== "complete" && shutdown !== "failed") {
      throw saved.error('shutdown must be "none", "complete" or "failed"');
    }
    const session = saved.unchecked("session") === null ? undefined : Session.restore(this, saved.object("session"));
    if (configuration & Cc.enable ? !session && !isFatal : session) {
      throw saved.error("it must have queues if it is enabled, and none otherwise");
    }
    return () => {
      this.#isPaused = true;
      this.configuration = configuration;
      this.#admin = admin;
      this.#isFatal = isFatal;
      this.#shutdown = shutdown;
      this.#session = session;
      this.interrupts.restore(mask, session?.queues.completionQueues ?? []);
    };
  }

  get #isEnabled(): boolean {
    return (this.configuration & Cc.enable) !== 0;
  }

  #settled(): Promise<void> | undefined {
    return this.#draining ?? this.#session?.settled();
  }

  #wordAt(offset: number): number {
    switch (offset) {
      case Register.capabilitiesLow:
        return CAPABILITIES_LOW;
      case Register.capabilitiesHigh:
        return CAPABILITIES_HIGH;
      case Register.version:
        return VERSION;
      case Register.maskSet:
      case Register.maskClear:
        return this.interrupts.mask;
      case Register.configuration:
        return this.configuration;
      case Register.status: {
        // Section 3.1.5: a driver takes its memory back when this bit clears, so that waits for the commands in flight.
        const isReady = (this.#isEnabled ? this.#session : this.#draining) !== undefined;
        return (isReady ? Csts.ready : 0) | (this.#isFatal ? Csts.fatal : 0) | SHUTDOWN_STATUS[this.#shutdown];
      }
      default:
        return this.#admin[(offset - ADMIN_REGISTERS) / 4] ?? 0;
    }
  }

  #configure(value: number): void {
    const wasEnabled = this.#isEnabled;
    this.configuration = value;
    if (wasEnabled && !this.#isEnabled) this.#resetController();
    if (!wasEnabled && this.#isEnabled) this.#clearStatus();
    // Section 7.6.2. An abrupt shutdown is as thorough as a normal one.
    if (value & Cc.shutdown && this.#shutdown === "none") this.#shutdown = "occurring";
    this.#advance();
  }

  #clearStatus(): void {
    this.#isFatal = false;
    this.#shutdown = "none";
  }

  /** Section 7.3.2. */
  #resetController(): void {
    const session = this.#session;
    this.#session = undefined;
    this.#clearStatus();
    session?.close();
    this.interrupts.reset();
    if (!session || session.isIdle) return;
    this.#draining = session.settled().then(() => {
      this.#draining = undefined;
      this.#advance();
    });
  }

  /** However often a driver writes CC, at most one reset and one shutdown are under way. */
  #advance(): void {
    if (!this.#draining && !this.#shuttingDown) {
      if (this.#isEnabled && !this.#session && !this.#isFatal) this.#enable();
      if (this.#shutdown === "occurring") this.#shuttingDown = this.#shutDown();
    }
    this.updateSession();
  }

  /** Section 7.6.1. */
  #enable(): void {
    const [sizes = 0, ...halves] = this.#admin;
    const addressAt = (index: number) => (halves[index] as number) + (halves[index + 1] as number) * 2 ** 32;
    try {
      if (this.configuration & Cc.choices) {
        throw invalidField(`CC is ${hex(this.configuration)}, but its CSS, MPS and AMS can only be 0`);
      }
      const submission = { id: 0, gpa: addressAt(0), size: (sizes & 0xffff) + 1 };
      const completion = { id: 0, gpa: addressAt(2), size: (sizes >>> 16) + 1 };
      this.#session = Session.start(this, submission, completion);
    } catch (error) {
      this.halt(fatalError("the controller cannot be enabled", error));
    }
  }

  /** No command is taken until this has ended, so its result holds even if the driver has reset and asked again. */
  async #shutDown(): Promise<void> {
    let failure: NvmeError | undefined;
    try {
      await this.#settled();
      await this.subsystem.flush();
    } catch (error) {
      failure = fatalError("the shutdown failed", error);
    }
    this.#shuttingDown = undefined;
    if (this.#shutdown === "occurring") {
      this.#shutdown = failure ? "failed" : "complete";
      this.#isFatal ||= failure !== undefined;
    }
    this.#advance();
    if (failure) this.report(failure);
  }
}
