// A driver's view of each transport, written from section 4 of virtio 1.2.
import type { GuestMemory } from "@guestio/guestmem";
import { violation } from "@guestio/testing";
import {
  type QueueLayout,
  type VirtioDevice,
  type VirtioError,
  VirtioMmio,
  VirtioPci,
  type VirtioTransport,
} from "@guestio/virtio";

export const BUS_KINDS = ["mmio", "intx", "msix"] as const;
export type BusKind = (typeof BUS_KINDS)[number];

/** Where accesses go: PCI's configuration space, or a page of registers. MMIO has only the first page. */
export const SPACES = ["common", "isr", "device", "notify", "vectors", "config"] as const;
export type Space = (typeof SPACES)[number];

const [BAR, VECTORS] = [2 ** 40, 0xfe00_0000];
const PAGES = { common: BAR, isr: BAR + 0x1000, device: BAR + 0x2000, notify: BAR + 0x3000, vectors: VECTORS };
const MESSAGE = { address: 0xfee0_0000, data: 0x41 };

/** The offset and size of each register, on MMIO and on PCI. */
const REGISTERS = {
  featureSelect: { mmio: 0x24, pci: 0x08, size: 4 },
  features: { mmio: 0x20, pci: 0x0c, size: 4 },
  status: { mmio: 0x70, pci: 0x14, size: 1 },
  queueSelect: { mmio: 0x30, pci: 0x16, size: 2 },
  size: { mmio: 0x38, pci: 0x18, size: 2 },
  ready: { mmio: 0x44, pci: 0x1c, size: 2 },
  descriptorArea: { mmio: 0x80, pci: 0x20, size: 4 },
  driverArea: { mmio: 0x90, pci: 0x28, size: 4 },
  deviceArea: { mmio: 0xa0, pci: 0x30, size: 4 },
} as const;
export type RegisterName = keyof typeof REGISTERS;
export const REGISTER_NAMES = Object.keys(REGISTERS) as RegisterName[];

/** One transport, with the wires that lead from it. */
export class Bus {
  readonly transport: VirtioTransport;
  readonly messages: (typeof MESSAGE)[] = [];
  level = false;
  readonly #kind: BusKind;
  readonly #pci: VirtioPci | undefined;

  constructor(kind: BusKind, device: VirtioDevice, memory: GuestMemory, onError: (error: VirtioError) => void) {
    this.#kind = kind;
    const setInterrupt = (level: boolean) => {
      this.level = level;
    };
    const sendMessage = (address: number, data: number) => void this.messages.push({ address, data });
    this.#pci = kind === "mmio" ? undefined : new VirtioPci(device, { memory, setInterrupt, sendMessage, onError });
    this.transport = this.#pci ?? new VirtioMmio(device, { memory, setInterrupt, onError });
  }

  read(space: Space, offset: number, size: number): number {
    if (!this.#pci) return this.transport.read(offset, size);
    return space === "config" ? this.#pci.readConfig(offset, size) : this.#pci.read(PAGES[space] + offset, size);
  }

  write(space: Space, offset: number, size: number, value: number): void {
    if (!this.#pci) this.transport.write(offset, size, value);
    else if (space === "config") this.#pci.writeConfig(offset, size, value);
    else this.#pci.write(PAGES[space] + offset, size, value);
  }

  get(name: RegisterName): number {
    const { mmio, pci, size } = REGISTERS[name];
    return this.#pci ? this.read("common", pci, size) : this.read("common", mmio, 4);
  }

  set(name: RegisterName, value: number, half = 0): void {
    const { mmio, pci, size } = REGISTERS[name];
    this.write("common", (this.#pci ? pci : mmio) + 4 * half, this.#pci ? size : 4, value);
  }

  /** What firmware does, whatever was in the configuration space before. */
  enumerate(): void {
    if (!this.#pci) return;
    for (const [index, word] of [0, BAR / 2 ** 32, VECTORS, 0].entries())
      this.write("config", 0x10 + 4 * index, 4, word);
    this.write("config", 0x04, 2, 0x6); // Memory and bus master.
    let capability = this.read("config", 0x34, 1);
    for (let steps = 0; this.read("config", capability, 1) !== 0x11; steps++) {
      if (steps > 48) throw violation("the list of capabilities does not lead to MSI-X");
      capability = this.read("config", capability + 1, 1);
    }
    this.write("config", capability + 2, 2, this.#kind === "msix" ? 0x8000 : 0);
    for (const [index, word] of [MESSAGE.address, 0, MESSAGE.data, 0].entries())
      this.write("vectors", 4 * index, 4, word);
  }

  /** Section 3.1.1, after the reset. */
  initialize(features: bigint, ...layouts: QueueLayout[]): void {
    this.set("status", 3);
    for (const half of [0, 1]) {
      this.set("featureSelect", half);
      this.set("features", Number(BigInt.asUintN(32, features >> BigInt(32 * half))));
    }
    this.set("status", 11);
    for (const [index, layout] of layouts.entries()) this.#setUpQueue(index, layout);
    this.set("status", 15);
  }

  #setUpQueue(index: number, layout: QueueLayout): void {
    this.set("queueSelect", index);
    this.set("size", layout.size);
    for (const area of ["descriptorArea", "driverArea", "deviceArea"] as const) {
      this.set(area, layout[area] % 2 ** 32);
      this.set(area, Math.floor(layout[area] / 2 ** 32), 1);
    }
    if (this.#kind === "msix") this.write("common", 0x1a, 2, 0);
    this.set("ready", 1);
  }

  kick(queue = 0): void {
    if (this.#pci) this.write("notify", 4 * queue, 2, queue);
    else this.write("common", 0x50, 4, queue);
  }

  /** Whether a queue has interrupted, in the one way that the driver asked for. */
  takeInterrupt(): boolean {
    if (this.#kind === "msix") {
      const isOurs = ({ address, data }: typeof MESSAGE) => address === MESSAGE.address && data === MESSAGE.data;
      return this.messages.splice(0).some(isOurs) && !this.level;
    }
    if (!this.level) return false;
    const causes = this.#pci ? this.read("isr", 0, 1) : this.read("common", 0x60, 4);
    if (!this.#pci) this.write("common", 0x64, 4, causes);
    return causes === 1 && !this.level && this.messages.length === 0;
  }
}
