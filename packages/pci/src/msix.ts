// Sections are those of the PCI Local Bus Specification 3.0.
import type { StateReader } from "@guestio/errors";
import { laneOf, withLane } from "./access.ts";
import type { PciCapability } from "./config-space.ts";
import type { PciBar } from "./device.ts";

/** Section 6.8.2.3: the table's size has 11 bits. */
export const MAX_VECTORS = 2048;

const CAPABILITY_ID = 0x11;
/** The high byte of Message Control, and its bits. */
const CONTROL = 3;
const ENABLE = 0x80;
const FUNCTION_MASK = 0x40;
const ENTRY_SIZE = 16;
/** Section 6.8.2: the structures share no page with other registers. */
const MIN_BAR_SIZE = 4096;

interface Vector {
  addressLow: number;
  addressHigh: number;
  data: number;
  masked: boolean;
  pending: boolean;
}

/** Section 6.8.2.9: a vector is masked after a reset. */
const newVector = (): Vector => ({ addressLow: 0, addressHigh: 0, data: 0, masked: true, pending: false });

/** The vector table and, straight after it, the pending bits, in a BAR of their own. */
export class Msix implements PciBar {
  readonly size: number;
  vectors: Vector[];
  readonly #pendingStart: number;
  readonly #capability: Uint8Array;
  readonly #send: (address: number, data: number) => void;
  readonly #isBusMaster: () => boolean;

  constructor(
    count: number,
    barNumber: number,
    addCapability: (capability: PciCapability) => Uint8Array,
    send: (address: number, data: number) => void,
    isBusMaster: () => boolean,
  ) {
    this.vectors = Array.from({ length: count }, newVector);
    this.#pendingStart = count * ENTRY_SIZE;
    this.size = Math.max(MIN_BAR_SIZE, 2 ** Math.ceil(Math.log2(this.#pendingStart + 8 * Math.ceil(count / 64))));
    this.#send = send;
    this.#isBusMaster = isBusMaster;
    // Sections 6.8.2.1 to 6.8.2.5.
    const bytes = Buffer.alloc(12);
    bytes.writeUInt8(CAPABILITY_ID, 0);
    bytes.writeUInt16LE(count - 1, 2);
    bytes.writeUInt32LE(barNumber, 4);
    bytes.writeUInt32LE(this.#pendingStart + barNumber, 8);
    this.#capability = addCapability({ bytes, writable: Uint8Array.of(0, 0, 0, ENABLE | FUNCTION_MASK) });
  }

  get isEnabled(): boolean {
    return ((this.#capability[CONTROL] as number) & ENABLE) !== 0;
  }

  read(offset: number, size: number): number {
    return laneOf(this.#wordAt(offset - (offset % 4)), offset, size);
  }

  write(offset: number, size: number, value: number): void {
    const vector = this.vectors[Math.floor(offset / ENTRY_SIZE)];
    if (!vector) return; // Section 6.8.2.10: the pending bits are read-only.
    const start = offset - (offset % 4);
    const word = withLane(this.#wordAt(start), offset, size, value);
    const field = start % ENTRY_SIZE;
    if (field === 0)
      vector.addressLow = word - (word % 4); // Section 6.8.2.6 lets the low two bits stay zero.
    else if (field === 4) vector.addressHigh = word;
    else if (field === 8) vector.data = word;
    else vector.masked = (word & 1) === 1;
    this.#deliver(vector);
  }

  signal(index: number): void {
    const vector = this.vectors[index];
    if (!vector || !this.isEnabled) return;
    vector.pending = true;
    this.#deliver(vector);
  }

  withdraw(index: number): void {
    const vector = this.vectors[index];
    if (vector) vector.pending = false;
  }

  /** Section 6.8.3.5: a message that was held back goes out when nothing masks it any more. */
  deliverPending(): void {
    for (const vector of this.vectors) this.#deliver(vector);
  }

  reset(): void {
    this.vectors = this.vectors.map(newVector);
  }

  #deliver(vector: Vector): void {
    if (!vector.pending || vector.masked) return;
    // Section 6.2.2: a message is a write to memory, which only a bus master makes.
    if (((this.#capability[CONTROL] as number) & (ENABLE | FUNCTION_MASK)) !== ENABLE || !this.#isBusMaster()) return;
    vector.pending = false;
    const address = vector.addressHigh * 2 ** 32 + vector.addressLow;
    // Nothing lies at 2^53 or beyond, so a message to there is lost.
    if (Number.isSafeInteger(address)) this.#send(address, vector.data);
  }

  #wordAt(offset: number): number {
    const vector = this.vectors[Math.floor(offset / ENTRY_SIZE)];
    if (vector) {
      const { addressLow, addressHigh, data, masked } = vector;
      return [addressLow, addressHigh, data, Number(masked)][(offset % ENTRY_SIZE) / 4] as number;
    }
    const first = 8 * (offset - this.#pendingStart);
    return this.vectors.slice(first, first + 32).reduce((word, { pending }, bit) => word | (Number(pending) << bit), 0);
  }
}

export function readVector(saved: StateReader): Vector {
  return {
    addressLow: saved.integer("addressLow", 0xffff_fffc),
    addressHigh: saved.integer("addressHigh", 0xffff_ffff),
    data: saved.integer("data", 0xffff_ffff),
    masked: saved.boolean("masked"),
    pending: saved.boolean("pending"),
  };
}
