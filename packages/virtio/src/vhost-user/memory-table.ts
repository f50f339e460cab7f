import { hex } from "@guestio/errors";
import { GuestMemory, SharedMemory } from "@guestio/guestmem";
import type { ValueOf } from "@guestio/layout";
import { protocolError } from "../errors.ts";
import type { memoryRegion } from "./protocol.ts";

type Region = ValueOf<typeof memoryRegion>;

interface MappedRegion extends Region {
  readonly backing: SharedMemory;
}

/** As many as KVM long allowed a guest. */
export const MAX_REGIONS = 509;
/** Every 2 GiB takes some of the 65,530 mappings that a process may have. */
const MAX_TOTAL_SIZE = 8n * 2n ** 40n;

export function toSafeInteger(value: bigint, what: string): number {
  if (value <= Number.MAX_SAFE_INTEGER) return Number(value);
  throw protocolError(`${what} ${hex(value)} is out of range`);
}

/** The front end's memory at one moment. A change gives a new table, which shares the mappings that stay. */
export class MemoryTable {
  readonly memory: GuestMemory;
  readonly #regions: readonly MappedRegion[];

  constructor(regions: readonly MappedRegion[] = []) {
    this.#regions = regions;
    this.memory = GuestMemory.fromRanges(
      "guest memory",
      regions.map(({ gpa, backing }) => ({ gpa: toSafeInteger(gpa, "the guest address"), backing })),
    );
  }

  /** Maps regions from their descriptors, which stay the caller's. If one fails, none stays mapped. */
  with(regions: readonly Region[], descriptors: readonly number[]): MemoryTable {
    if (descriptors.length !== regions.length) {
      throw protocolError(`${regions.length} regions came with ${descriptors.length} descriptors`);
    }
    const all = [...this.#regions, ...regions];
    const total = all.reduce((sum, { size }) => sum + size, 0n);
    if (all.length > MAX_REGIONS) throw protocolError(`there may be at most ${MAX_REGIONS} regions`);
    if (total > MAX_TOTAL_SIZE) throw protocolError(`${total} bytes of memory are more than ${MAX_TOTAL_SIZE}`);
    const added: MappedRegion[] = [];
    try {
      for (const [index, region] of regions.entries()) {
        if (region.size === 0n) throw protocolError(`the region at ${hex(region.gpa)} is empty`);
        const place = { offset: toSafeInteger(region.fileOffset, "the file offset"), length: Number(region.size) };
        added.push({ ...region, backing: SharedMemory.map(descriptors[index] as number, place) });
      }
      return new MemoryTable([...this.#regions, ...added]);
    } catch (error) {
      for (const { backing } of added) void backing.release();
      throw error;
    }
  }

  without({ gpa, size, address }: Region): MemoryTable {
    const rest = this.#regions.filter(
      (region) => region.gpa !== gpa || region.size !== size || region.address !== address,
    );
    if (rest.length === this.#regions.length) throw protocolError(`no region has ${size} bytes at ${hex(gpa)}`);
    return new MemoryTable(rest);
  }

  /** The guest address of `length` bytes at one of the front end's own addresses, if one region holds them. */
  translate(address: bigint, length: number): number | undefined {
    const region = this.#regions.find(
      (candidate) => address >= candidate.address && address + BigInt(length) <= candidate.address + candidate.size,
    );
    return region && Number(region.gpa + (address - region.address));
  }

  /** The mappings that `next` no longer has. */
  droppedBy(next: MemoryTable): SharedMemory[] {
    const kept = new Set(next.#regions);
    return this.#regions.filter((region) => !kept.has(region)).map(({ backing }) => backing);
  }
}
