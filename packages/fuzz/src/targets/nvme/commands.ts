import { PAGE_SIZE, PagedRange } from "@guestio/guestmem";
import { expectBytes, expectSame, mostly, noise, plain, rarely, violation } from "@guestio/testing";
import fc from "fast-check";
import { littleEndian, type ValueOf } from "../values.ts";
import { ALL_NAMESPACES, type Answer, type Driver, type Fields, FUA, Io } from "./driver.ts";
import type { Promises } from "./promises.ts";

/** Each command in flight has four pages for its data, and then two for its lists. */
export const SLOT_SIZE = 6 * PAGE_SIZE;
const DATA_SIZE = 4 * PAGE_SIZE;
const MAX_LENGTH = 3 * PAGE_SIZE;

/** What may be wrong with a command, and the status for it. */
const FLAWS = { opcode: 0x01, fused: 0x02, namespace: 0x0b, range: 0x80, offset: 0x13, hole: 0x04 } as const;
const MEDIUM_ERRORS = [0x280, 0x281];

export const ioCommand = plain({
  kind: mostly(fc.constantFrom("write", "flush", "read"), fc.constantFrom("writeZeroes", "deallocate"), 3),
  namespace: fc.nat(1),
  /** A flush is for every namespace. */
  isForAll: rarely(2),
  lba: fc.nat(31),
  blocks: fc.nat(23),
  fua: rarely(3),
  offset: fc.constantFrom(0, 4, 512, 4092),
  pageOrder: fc.shuffledSubarray([0, 1, 2, 3], { minLength: 4 }),
  listOffset: fc.constantFrom(0, 4072, 4080, 4088),
  flaw: mostly(fc.constant(undefined), fc.constantFrom(...(Object.keys(FLAWS) as (keyof typeof FLAWS)[])), 8),
});

export type IoDescription = ValueOf<typeof ioCommand>;

export const FLUSH_ALL: IoDescription = {
  kind: "flush",
  namespace: 0,
  isForAll: true,
  lba: 0,
  blocks: 0,
  fua: false,
  offset: 0,
  pageOrder: [0, 1, 2, 3],
  listOffset: 0,
  flaw: undefined,
};

/** One IO command, from when it is made until it is answered, with what its answer must mean. */
export class ModelledCommand {
  readonly targets: readonly Promises[];
  /** The cache has been off for all that matters to it. */
  writesThrough = false;
  /** It was in flight when the driver heard of a failed flush. */
  mayBeLost = false;
  readonly #description: IoDescription;
  readonly #target: Promises;
  readonly #lba: number;
  readonly #count: number;
  readonly #driver: Driver;
  readonly #slot: number;
  readonly #range: PagedRange;
  #data = new Uint8Array();
  #noiseSeed = 0;
  #onFlushed: (() => void)[] = [];

  constructor(description: IoDescription, namespaces: readonly Promises[], driver: Driver, slot: number) {
    const { kind, flaw } = description;
    const target = namespaces[description.namespace] as Promises;
    const hasData = kind === "read" || kind === "write" || kind === "deallocate";
    const isPossible = flaw === "range" ? kind !== "flush" : hasData || (flaw !== "offset" && flaw !== "hole");
    this.#description = isPossible ? description : { ...description, flaw: undefined };
    this.#target = target;
    this.targets = kind === "flush" && description.isForAll ? namespaces : [target];
    this.#lba = description.lba % target.blocks.length;
    this.#count = 1 + (description.blocks % Math.min(MAX_LENGTH / target.blockSize, target.blocks.length - this.#lba));
    this.#driver = driver;
    this.#slot = slot;
    const pages = description.pageOrder.map((index) => slot / PAGE_SIZE + index);
    this.#range = new PagedRange(
      description.offset,
      kind === "deallocate" ? 16 : this.#count * target.blockSize,
      pages,
    );
  }

  /** Commands in flight have no order, so the model takes none that share a block. */
  racesWith(other: ModelledCommand): boolean {
    if (this.#target !== other.#target || [this, other].some((each) => each.#description.kind === "flush"))
      return false;
    return this.#lba < other.#lba + other.#count && other.#lba < this.#lba + this.#count;
  }

  /** Fills its memory, tells the model that it is sent, and gives its entry. */
  prepare(seed: number): Fields {
    const { kind, flaw, fua, isForAll, namespace, offset, listOffset } = this.#description;
    const { memory } = this.#driver;
    const lba = flaw === "range" ? this.#target.blocks.length - this.#count + 1 : this.#lba;
    this.#noiseSeed = seed;
    memory.writeAt(this.#slot, noise(seed, DATA_SIZE));
    this.#data = new Uint8Array(this.#count * this.#target.blockSize);
    if (kind === "write") memory.readRange(this.#range, this.#data);
    if (kind === "deallocate") {
      memory.writeRange(
        this.#range,
        Buffer.concat([littleEndian(BigInt(this.#count) << 32n, 8), littleEndian(BigInt(lba), 8)]),
      );
    }
    if (!flaw && kind === "flush") this.#onFlushed = this.targets.map((target) => target.beginFlush());
    else if (!flaw && kind !== "read") this.#target.forget(this.#lba, this.#count);

    const pages = Array.from({ length: this.#range.pageCount }, (_, index) => this.#range.pageAt(index) * PAGE_SIZE);
    const lists = this.#slot + DATA_SIZE;
    const { prp1, prp2 } = this.#driver.describe(pages, offset, [lists + listOffset, lists + PAGE_SIZE]);
    return {
      opcode: flaw === "opcode" ? 0x7e : Io[kind],
      flags: Number(flaw === "fused"),
      nsid: flaw === "namespace" ? 3 : kind === "flush" && isForAll ? ALL_NAMESPACES : namespace + 1,
      prp1: flaw === "offset" ? prp1 + 2 : flaw === "hole" ? 2n ** 60n : prp1,
      prp2,
      dwords: kind === "deallocate" ? [0, 4] : [lba, 0, this.#count - 1 + (fua ? FUA : 0)],
    };
  }

  /** Checks an answer and tells the model. Says whether it reports lost writes. */
  finish({ status, doNotRetry }: Answer): boolean {
    const { kind, flaw, fua } = this.#description;
    expectSame("the Do Not Retry bit", doNotRetry, status !== 0);
    const mayFail = !flaw && MEDIUM_ERRORS.includes(status) && this.targets.some(({ medium }) => medium.hasFailed);
    if (mayFail) return kind === "flush";
    const expected = flaw ? FLAWS[flaw] : 0;
    if (status !== expected) throw violation(`a ${kind} ended with status ${status}, but should with ${expected}`);
    this.#checkMemory(!flaw && kind === "read");
    if (flaw || kind === "read") return false;
    for (const onFlushed of this.#onFlushed) onFlushed();
    const isForced = fua && kind !== "deallocate";
    if (kind !== "flush" && (isForced || !this.mayBeLost)) {
      this.#target.noteChange(this.#lba, this.#data, isForced || this.writesThrough);
    }
    return false;
  }

  #checkMemory(wasRead: boolean): void {
    const { memory } = this.#driver;
    const [found, expected] = [new Uint8Array(DATA_SIZE), noise(this.#noiseSeed, DATA_SIZE)];
    memory.readAt(this.#slot, found);
    if (wasRead) {
      memory.readRange(this.#range, this.#data);
      this.#target.checkRead(this.#lba, this.#data);
    }
    if (wasRead || this.#description.kind === "deallocate") {
      for (const { gpa, length } of this.#range) {
        for (const bytes of [found, expected]) bytes.fill(0, gpa - this.#slot, gpa - this.#slot + length);
      }
    }
    expectBytes("the pages around a command's data", found, expected);
  }
}
