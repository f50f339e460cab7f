import { DiskError, eachInFlight } from "@guestio/disk";
import type { ModelledDisk, Range } from "./modelled-disk.ts";
import { SHAPES, type Shape } from "./shapes.ts";
import type { Window } from "./window.ts";

export interface TrafficOptions {
  readonly requests: number;
  readonly depth: number;
  /** A request may fail with a `DiskError`, which leaves a range that it was to change undefined. */
  readonly mayFail?: boolean;
}

const READS = ["read", "read", "read", "read", "read", "extents", "flush"] as const;
const CHANGES = ["write", "write", "write", "write", "write", "write", "writeZeroes", "discard"] as const;
type Kind = (typeof READS | typeof CHANGES)[number];

interface Claim extends Range {
  readonly isChange: boolean;
}

export function ignoreDiskError(error: unknown): void {
  if (!(error instanceof DiskError)) throw error;
}

/** Random requests, many at a time. None overlaps a change in flight, so the model knows what each must give. */
export class Traffic {
  readonly #modelled: ModelledDisk;
  readonly #inFlight = new Set<Claim>();
  /** Requests that keep finding their range taken wait here for another to settle. */
  readonly #waiting: (() => void)[] = [];
  #previousEnd = 0;

  constructor(modelled: ModelledDisk) {
    this.#modelled = modelled;
  }

  run({ requests, depth, mayFail }: TrafficOptions): Promise<void> {
    const kinds = this.#modelled.disk.readOnly ? READS : [...READS, ...CHANGES];
    const sendOne = () => this.#send(this.#pick<Kind>(kinds));
    return eachInFlight(new Array(requests).keys(), mayFail ? () => sendOne().catch(ignoreDiskError) : sendOne, depth);
  }

  shape(): Shape {
    return this.#pick(SHAPES);
  }

  /** Often just after the one before it, as requests that share a page, block or cluster find the most faults. */
  range(): Range {
    const { random, disk, windows, longestRequest } = this.#modelled;
    const isNeighbour = random.chance(0.4);
    const { start, end }: Window = isNeighbour ? this.#modelled.windowAt(this.#previousEnd - 1) : this.#pick(windows);
    const grain = Math.max(disk.sectorSize, this.#pick([1, 1, 4096, 65536]));
    const scattered = start + random.below(Math.ceil((end - start) / grain)) * grain;
    const offset = isNeighbour && this.#previousEnd < end ? this.#previousEnd : scattered;
    const unit = isNeighbour ? disk.sectorSize : grain;
    const wanted = Math.ceil((1 + random.below(this.#pick([1024, 8192, 8192, 32768, longestRequest]))) / unit) * unit;
    const length = Math.min(wanted, end - offset, longestRequest);
    this.#previousEnd = offset + length;
    return { offset, length };
  }

  async #send(kind: Kind): Promise<void> {
    const modelled = this.#modelled;
    const { random } = modelled;
    if (kind === "flush") return modelled.disk.flush();
    const claim = await this.#claim(kind !== "read" && kind !== "extents");
    try {
      const fua = random.chance(0.05);
      if (kind === "read") await modelled.read(claim, this.shape());
      else if (kind === "write") await modelled.write(claim, this.shape(), { fua });
      else if (kind === "writeZeroes") await modelled.writeZeroes(claim, { fua, keepAllocated: random.chance(0.3) });
      else await modelled[kind](claim);
    } finally {
      this.#inFlight.delete(claim);
      for (const wake of this.#waiting.splice(0)) wake();
    }
  }

  async #claim(isChange: boolean): Promise<Claim> {
    for (;;) {
      const claim = { ...this.range(), isChange };
      const conflicts = (other: Claim) =>
        (isChange || other.isChange) &&
        other.offset < claim.offset + claim.length &&
        claim.offset < other.offset + other.length;
      if (![...this.#inFlight].some(conflicts)) {
        this.#inFlight.add(claim);
        return claim;
      }
      if (this.#modelled.random.chance(0.25)) await new Promise<void>((resolve) => this.#waiting.push(resolve));
    }
  }

  #pick<Item>(items: readonly Item[]): Item {
    return items[this.#modelled.random.below(items.length)] as Item;
  }
}
