// Sections are those of the PCI Local Bus Specification 3.0.
import { invalidArgument } from "@guestio/errors";

export const CONFIG_SIZE = 256;

/** Section 6.1, the header of type 0. */
export const Header = {
  vendorId: 0x00,
  deviceId: 0x02,
  command: 0x04,
  status: 0x06,
  revision: 0x08,
  classCode: 0x09,
  cacheLineSize: 0x0c,
  bars: 0x10,
  subsystemVendorId: 0x2c,
  subsystemId: 0x2e,
  capabilities: 0x34,
  interruptLine: 0x3c,
  interruptPin: 0x3d,
  end: 0x40,
} as const;

/** Section 6.2.3. */
export const Status = { interrupt: 0x08, hasCapabilities: 0x10 } as const;

/** An entry of the capability list. */
export interface PciCapability {
  /** The whole structure after a reset, from its ID on. The pointer to the next one is filled in. */
  readonly bytes: Uint8Array;
  /** The bits of each byte that a guest can change. By default there are none. */
  readonly writable?: Uint8Array | undefined;
  /** These two are given the structure as it is now, which they may change, and the offset of the access in it. */
  beforeRead?(bytes: Uint8Array, offset: number): void;
  afterWrite?(bytes: Uint8Array, offset: number): void;
}

interface PlacedCapability {
  readonly capability: PciCapability;
  readonly start: number;
  readonly bytes: Uint8Array;
}

/** The bytes of a configuration space, with a mask of the bits that a guest can change. */
export class ConfigSpace {
  readonly bytes = Buffer.alloc(CONFIG_SIZE);
  readonly #initial = Buffer.alloc(CONFIG_SIZE);
  readonly #writable = Buffer.alloc(CONFIG_SIZE);
  readonly #capabilities: PlacedCapability[] = [];

  /** Gives a field its value after a reset, and its writable bits. */
  define(offset: number, size: number, value: number, writable = 0): void {
    this.bytes.writeUIntLE(value, offset, size);
    this.#initial.writeUIntLE(value, offset, size);
    this.#writable.writeUIntLE(writable, offset, size);
  }

  /** Section 6.7: the list lies after the header, and each entry is aligned to 4 bytes. Gives the entry's live bytes. */
  addCapability(capability: PciCapability): Uint8Array {
    const { bytes, writable } = capability;
    if (!(bytes instanceof Uint8Array) || bytes.length < 2) {
      throw invalidArgument("PciFunction: a capability needs at least 2 bytes in a Uint8Array");
    }
    const last = this.#capabilities.at(-1);
    const start = last ? last.start + 4 * Math.ceil(last.bytes.length / 4) : Header.end;
    if (start + bytes.length > CONFIG_SIZE) {
      throw invalidArgument(`PciFunction: the capabilities need more than ${CONFIG_SIZE - Header.end} bytes`);
    }
    this.define(start, 1, bytes[0] as number);
    for (let at = 2; at < bytes.length; at++) this.define(start + at, 1, bytes[at] as number, writable?.[at]);
    this.define(last ? last.start + 1 : Header.capabilities, 1, start);
    this.define(Header.status, 2, Status.hasCapabilities);
    const placed = { capability, start, bytes: this.bytes.subarray(start, start + bytes.length) };
    this.#capabilities.push(placed);
    return placed.bytes;
  }

  read(offset: number, size: number): number {
    const placed = this.#capabilityAt(offset);
    placed?.capability.beforeRead?.(placed.bytes, offset - placed.start);
    return this.bytes.readUIntLE(offset, size);
  }

  write(offset: number, size: number, value: number): void {
    const writable = this.#writable.readUIntLE(offset, size);
    const kept = this.bytes.readUIntLE(offset, size) & ~writable;
    this.bytes.writeUIntLE((kept | (value & writable)) >>> 0, offset, size);
    const placed = this.#capabilityAt(offset);
    placed?.capability.afterWrite?.(placed.bytes, offset - placed.start);
  }

  reset(): void {
    this.bytes.set(this.#initial);
  }

  /** The bytes with each read-only bit as it is after a reset, so that they tell what kind of function this is. */
  snapshot(): Buffer {
    return Buffer.from(this.bytes.map((byte, offset) => this.#asIfWritten(byte, offset)));
  }

  /** The first byte of `snapshot` that no guest write could produce in this function, or -1. */
  firstMismatch(snapshot: Uint8Array): number {
    return snapshot.findIndex((byte, offset) => byte !== this.#asIfWritten(byte, offset));
  }

  #asIfWritten(byte: number, offset: number): number {
    const writable = this.#writable.readUInt8(offset);
    return (this.#initial.readUInt8(offset) & ~writable) | (byte & writable);
  }

  #capabilityAt(offset: number): PlacedCapability | undefined {
    return this.#capabilities.find(({ start, bytes }) => offset >= start && offset < start + bytes.length);
  }
}
