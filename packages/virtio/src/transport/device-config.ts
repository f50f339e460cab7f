import type { VirtioDevice } from "./device.ts";

/** A device's own configuration space, and its generation. Virtio 1.2, section 2.5. */
export class DeviceConfig {
  readonly size: number;
  readonly #device: VirtioDevice;
  #seen: Buffer;
  #generation = 0;

  constructor(device: VirtioDevice) {
    this.size = device.configSize ?? 0;
    this.#device = device;
    this.#seen = this.#current();
  }

  get generation(): number {
    this.#refresh();
    return this.#generation;
  }

  /** What lies beyond the space reads as zero. */
  read(offset: number, size: number): number {
    this.#refresh();
    return offset < this.size ? this.#seen.readUIntLE(offset, size) : 0;
  }

  write(offset: number, size: number, value: number): Promise<void> | void {
    if (offset + size > this.size) return;
    const bytes = Uint8Array.from({ length: size }, (_, index) => value >>> (8 * index));
    return this.#device.writeConfig?.(offset, bytes);
  }

  restore(generation: number): void {
    this.#seen = this.#current();
    this.#generation = generation;
  }

  /**
   * Sections 4.1.4.3.1 and 4.2.2.1. The bytes themselves are compared, so that a driver never joins halves of two
   * capacities, even where the disk has grown and nobody has said so yet.
   */
  #refresh(): void {
    const current = this.#current();
    if (!current.equals(this.#seen)) this.#generation = (this.#generation + 1) >>> 0;
    this.#seen = current;
  }

  /** In whole words, so that an aligned access that starts inside also ends inside. */
  #current(): Buffer {
    const bytes = Buffer.alloc(4 * Math.ceil(this.size / 4));
    if (this.#device.readConfig) bytes.set(this.#device.readConfig(0, this.size).subarray(0, this.size));
    return bytes;
  }
}
