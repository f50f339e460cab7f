// Sections are those of the PCI Local Bus Specification 3.0.
import { checkOptions, hex, invalidArgument, type SavedState, StateReader } from "@guestio/errors";
import { allOnes, isNaturalAccess } from "./access.ts";
import { CONFIG_SIZE, ConfigSpace, Header, type PciCapability, Status } from "./config-space.ts";
import { checkCallbacks, type PciBar, type PciDevice, type PciInterrupts, type PciRange } from "./device.ts";
import { MAX_VECTORS, Msix, readVector } from "./msix.ts";

export interface PciFunctionOptions extends PciInterrupts {
  readonly vendorId: number;
  readonly deviceId: number;
  /** Class, subclass and programming interface, such as 0x010802 for NVMe. */
  readonly classCode: number;
  /** These three are 0 by default. */
  readonly revision?: number | undefined;
  readonly subsystemVendorId?: number | undefined;
  readonly subsystemId?: number | undefined;
  /** They become BARs 0, 2 and 4. MSI-X takes the next one, so with it there is room for two. */
  readonly bars?: readonly PciBar[] | undefined;
  readonly capabilities?: readonly PciCapability[] | undefined;
  /** The number of MSI-X vectors, up to 2048. With 0, the default, or without `sendMessage`, there is no MSI-X. */
  readonly vectors?: number | undefined;
  /** Called when the guest changes `isBusMaster`. */
  readonly onBusMaster?: ((isBusMaster: boolean) => void) | undefined;
  /** Called by `reset`, after the function's own registers have been reset. */
  readonly onReset?: (() => void) | undefined;
}

interface Mapping extends PciRange {
  readonly bar: PciBar;
}

const IDENTITY = { vendorId: 2, deviceId: 2, classCode: 3, revision: 1, subsystemVendorId: 2, subsystemId: 2 } as const;
const CALLBACKS = ["setInterrupt", "sendMessage", "onBusMaster", "onReset"];
const OPTIONS = [...Object.keys(IDENTITY), ...CALLBACKS, "bars", "capabilities", "vectors"];
const STATE = { kind: "pci-function", version: 1 };

/** Section 6.2.2. */
const Command = { memory: 0x002, busMaster: 0x004, parity: 0x040, systemError: 0x100, noIntx: 0x400 } as const;
const WRITABLE_COMMANDS = Object.values<number>(Command).reduce((all, bit) => all | bit);
/** Section 6.2.5.1: the low four bits give a BAR's type, and a 64-bit BAR takes two of the six registers. */
const BAR_TYPES = 16;
const MEMORY_64 = 4;
const MAX_BARS = 3;
const INTA = 1;

function checkRange(name: string, value: number, max: number): void {
  if (Number.isInteger(value) && value >= 0 && value <= max) return;
  throw invalidArgument(`PciFunction: ${name} must be 0 to ${max}, not ${String(value)}`);
}

/** One function of a PCI device: its configuration space, BARs and interrupts. A device model supplies the registers. */
export class PciFunction implements PciDevice {
  readonly #options: PciFunctionOptions;
  readonly #config = new ConfigSpace();
  readonly #bars: PciBar[];
  readonly #msix: Msix | undefined;
  #mappings: readonly Mapping[] = [];
  #ranges: readonly PciRange[] = [];
  #wantsInterrupt = false;
  #pinLevel = false;

  constructor(options: PciFunctionOptions) {
    checkOptions("PciFunction", options, OPTIONS);
    const { bars = [], capabilities = [], vectors = 0, setInterrupt, sendMessage, onBusMaster, onReset } = options;
    checkCallbacks("PciFunction", { setInterrupt, sendMessage, onBusMaster, onReset });
    checkRange("vectors", vectors, MAX_VECTORS);
    this.#options = { ...options };
    this.#bars = [...bars];
    this.#defineHeader();
    const addCapability = (capability: PciCapability) => this.#config.addCapability(capability);
    for (const capability of capabilities) addCapability(capability);
    if (vectors > 0 && sendMessage) {
      this.#msix = new Msix(vectors, 2 * bars.length, addCapability, sendMessage, () => this.isBusMaster);
      this.#bars.push(this.#msix);
    }
    checkRange("the number of BARs, with that of MSI-X,", this.#bars.length, MAX_BARS);
    for (const [index, bar] of this.#bars.entries()) this.#defineBar(index, bar);
  }

  get ranges(): readonly PciRange[] {
    return this.#ranges;
  }

  /** Whether the guest lets the device reach its memory. */
  get isBusMaster(): boolean {
    return this.#commands(Command.busMaster);
  }

  /** Whether the guest has enabled MSI-X, so that `signalVector` interrupts and `requestInterrupt` does not. */
  get usesMsix(): boolean {
    return this.#msix?.isEnabled ?? false;
  }

  readConfig(offset: number, size: number): number {
    return isNaturalAccess(offset, size) && offset < CONFIG_SIZE ? this.#config.read(offset, size) : allOnes(size);
  }

  writeConfig(offset: number, size: number, value: number): void {
    if (!isNaturalAccess(offset, size) || offset >= CONFIG_SIZE) return;
    const wasBusMaster = this.isBusMaster;
    this.#config.write(offset, size, value);
    this.#followConfig();
    this.#msix?.deliverPending();
    if (this.isBusMaster !== wasBusMaster) this.#options.onBusMaster?.(this.isBusMaster);
  }

  read(address: number, size: number): number {
    const mapping = this.#mappingOf(address, size);
    return ((mapping ? mapping.bar.read(address - mapping.address, size) : -1) & allOnes(size)) >>> 0;
  }

  write(address: number, size: number, value: number): void {
    const mapping = this.#mappingOf(address, size);
    mapping?.bar.write(address - mapping.address, size, (value & allOnes(size)) >>> 0);
  }

  /** Sets the level that the device wants on INTA#. The guest can keep it from the pin. */
  requestInterrupt(level: boolean): void {
    this.#wantsInterrupt = level;
    this.#drivePin();
  }

  /** Sends an MSI-X vector's message, or holds it while it is masked. A vector that does not exist takes no notice. */
  signalVector(vector: number): void {
    this.#msix?.signal(vector);
  }

  /** Drops a message that is being held, as section 6.8.3.5 demands once its cause is gone. */
  withdrawVector(vector: number): void {
    this.#msix?.withdraw(vector);
  }

  reset(): void {
    this.#config.reset();
    this.#msix?.reset();
    this.#wantsInterrupt = false;
    this.#followConfig();
    this.#options.onReset?.();
  }

  save(): SavedState {
    return {
      ...STATE,
      barSizes: this.#bars.map(({ size }) => size),
      config: this.#config.snapshot().toString("hex"),
      wantsInterrupt: this.#wantsInterrupt,
      vectors: this.#msix?.vectors.map((vector) => ({ ...vector })) ?? [],
    };
  }

  /** Takes the state of a function that was made alike, or throws and changes nothing. It calls only `setInterrupt`. */
  restore(state: unknown): void {
    const saved = StateReader.open(state, STATE.kind, STATE.version);
    const count = this.#msix?.vectors.length ?? 0;
    const vectors = saved.list("vectors", count, count, (list, index) => readVector(list.object(index)));
    const sizes = this.#bars.map(({ size }) => size);
    saved.list("barSizes", sizes.length, sizes.length, (list, index) => list.expect(index, sizes[index] as number));
    const wantsInterrupt = saved.boolean("wantsInterrupt");
    const config = saved.bytes("config", CONFIG_SIZE);
    const mismatch = this.#config.firstMismatch(config);
    if (mismatch >= 0) throw saved.error(`the configuration space is another device's, from byte ${hex(mismatch)} on`);

    this.#config.bytes.set(config);
    if (this.#msix) this.#msix.vectors = vectors;
    this.#wantsInterrupt = wantsInterrupt;
    this.#followConfig();
  }

  #defineHeader(): void {
    const { vendorId, deviceId, classCode, revision = 0, subsystemVendorId = 0, subsystemId = 0 } = this.#options;
    const identity = { vendorId, deviceId, classCode, revision, subsystemVendorId, subsystemId };
    for (const name of Object.keys(IDENTITY) as (keyof typeof IDENTITY)[]) {
      checkRange(name, identity[name], allOnes(IDENTITY[name]));
      this.#config.define(Header[name], IDENTITY[name], identity[name]);
    }
    this.#config.define(Header.command, 2, 0, WRITABLE_COMMANDS);
    // Section 6.2.4: these two only keep what firmware has written.
    this.#config.define(Header.cacheLineSize, 1, 0, 0xff);
    this.#config.define(Header.interruptLine, 1, 0, 0xff);
    this.#config.define(Header.interruptPin, 1, this.#options.setInterrupt ? INTA : 0);
  }

  /** Section 6.2.5.1: the bits below the size stay zero, which is how a guest that writes all ones learns the size. */
  #defineBar(index: number, { size, read, write }: PciBar): void {
    if (!(size >= BAR_TYPES && size <= 2 ** 31 && 2 ** Math.round(Math.log2(size)) === size)) {
      throw invalidArgument(`PciFunction: a BAR's size must be a power of two from 16 to 2^31, not ${String(size)}`);
    }
    if (typeof read !== "function" || typeof write !== "function") {
      throw invalidArgument("PciFunction: a BAR needs the methods read and write");
    }
    this.#config.define(Header.bars + 8 * index, 4, MEMORY_64, 2 ** 32 - size);
    this.#config.define(Header.bars + 8 * index + 4, 4, 0, 0xffff_ffff);
  }

  #commands(bit: number): boolean {
    return (this.#config.bytes.readUInt16LE(Header.command) & bit) !== 0;
  }

  #followConfig(): void {
    // Section 6.2.2: nothing is decoded without the memory bit. Firmware leaves a BAR that it has not placed at 0.
    this.#mappings = (this.#commands(Command.memory) ? this.#bars : [])
      .map((bar, index) => ({ bar, size: bar.size, address: this.#addressOfBar(index) }))
      .filter(({ address }) => address > 0 && Number.isSafeInteger(address));
    const ranges = this.#mappings.map(({ address, size }) => ({ address, size }));
    if (JSON.stringify(ranges) !== JSON.stringify(this.#ranges)) this.#ranges = ranges;
    this.#drivePin();
  }

  #addressOfBar(index: number): number {
    return Number(this.#config.bytes.readBigUInt64LE(Header.bars + 8 * index) & -BigInt(BAR_TYPES));
  }

  #mappingOf(address: number, size: number): Mapping | undefined {
    if (!isNaturalAccess(address, size)) return undefined;
    for (const mapping of this.#mappings) {
      if (address >= mapping.address && address - mapping.address < mapping.size) return mapping;
    }
    return undefined;
  }

  #drivePin(): void {
    // Section 6.8.2.3: a function that has MSI-X enabled does not use its pin.
    const isPending = this.#wantsInterrupt && !this.usesMsix;
    // Section 6.2.3: the status bit shows the request even while the command register keeps it from the pin.
    const others = this.#config.bytes.readUInt8(Header.status) & ~Status.interrupt;
    this.#config.bytes.writeUInt8(others | (isPending ? Status.interrupt : 0), Header.status);
    const level = isPending && !this.#commands(Command.noIntx);
    if (level === this.#pinLevel) return;
    this.#pinLevel = level;
    this.#options.setInterrupt?.(level);
  }
}
