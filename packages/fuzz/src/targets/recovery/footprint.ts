import { type Disk, type DiskRequest, roundDown } from "@guestio/disk";
import { contentsOf } from "./model.ts";
import type { World } from "./world.ts";

export const GRANULE = 4096;
const ZEROES = String(contentsOf(new Uint8Array(GRANULE)));

/** The checksums of some granules, by offset. All others hold zeroes. */
export type Contents = ReadonlyMap<number, string>;

/** Where requests have tried to write a disk that began empty. Nothing else can hold more than zeroes. */
export class Footprint {
  readonly #world: World;
  readonly #offsets = new Set<number>();

  constructor(world: World) {
    this.#world = world;
  }

  add(request: DiskRequest): void {
    if (request.kind !== "write") return;
    const end = request.offset + request.buffers.length;
    for (let at = roundDown(request.offset, GRANULE); at < end; at += GRANULE) this.#offsets.add(at);
  }

  async read(disk: Disk): Promise<Contents> {
    const contents = new Map<number, string>();
    for (const offset of this.#within(disk)) contents.set(offset, await this.#granule(disk, offset));
    return contents;
  }

  /** The offset of a granule that is not as it was, and has no excuse. */
  async findChange(disk: Disk, before: Contents, mayDiffer = (_offset: number) => false): Promise<number | undefined> {
    for (const offset of this.#within(disk)) {
      if (!mayDiffer(offset) && (await this.#granule(disk, offset)) !== (before.get(offset) ?? ZEROES)) return offset;
    }
    return undefined;
  }

  /** A disk's growth may have been lost, and a copy may be from before it. */
  #within({ size }: Disk): number[] {
    return [...this.#offsets].filter((offset) => offset < size);
  }

  async #granule(disk: Disk, offset: number): Promise<string> {
    const { scratch } = this.#world;
    const bytes = scratch.bytes(GRANULE).fill(0);
    await disk.read(offset, scratch.buffersOf(bytes.subarray(0, Math.min(GRANULE, disk.size - offset))));
    return String(contentsOf(bytes));
  }
}
