import { type GuestMemory, PAGE_SIZE, PagedRange, PlainAccess, RequestBuffers, ReusableLock } from "@guestio/guestmem";
import {
  type BuiltMemory,
  buildMemory,
  expectBytes,
  expectOutcome,
  expectSame,
  type MemoryLayout,
  memoryLayouts,
  mostly,
  nearEdges,
  noise,
  plain,
  upTo,
} from "@guestio/testing";
import fc from "fast-check";
import { expectAccess, expectLock, expectRead, expectWrite } from "./access.ts";
import type { ValueOf } from "./values.ts";
import { WriteChecker } from "./write-checker.ts";

const KINDS = [
  "read",
  "write",
  "fill",
  "load",
  "store",
  "plain",
  "exchange",
  "probe",
  "lock",
  "reusable",
  "view",
  "unplug",
  "log",
  "misuse",
] as const;
const BITS = { 1: 8, 2: 16, 4: 32 } as const;
const NO_ADDRESSES = [-1, 0.5, Number.NaN, 2 ** 53, Number.POSITIVE_INFINITY];

function stepsOn(layout: MemoryLayout) {
  const edges = layout.flatMap(({ gpa, size }) => [gpa, gpa + size]);
  const distance = fc.oneof(
    fc.integer({ min: -9, max: 9 }),
    fc.integer({ min: -8, max: 8 }).map((words) => words * 8),
    fc.integer({ min: -2 * PAGE_SIZE, max: 2 * PAGE_SIZE }),
  );
  // An address that is cut to 32 bits lands on memory that exists.
  const alias = mostly(fc.constant(0), fc.constant(2 ** 32), 15);
  return plain({
    kind: fc.constantFrom(...KINDS),
    gpa: fc
      .tuple(fc.constantFrom(...edges), distance, alias)
      .map(([edge, distance, alias]) => Math.max(0, Math.min(edge + distance + alias, Number.MAX_SAFE_INTEGER))),
    length: fc.oneof(fc.nat(16), nearEdges(3 * PAGE_SIZE, PAGE_SIZE)),
    width: fc.constantFrom(1, 2, 4, 8),
    seed: fc.nat(255),
  });
}

type Step = ValueOf<ReturnType<typeof stepsOn>>;

const cases = memoryLayouts({ minPages: 0 }).chain((layout) =>
  plain({ layout: fc.constant(layout), steps: upTo(30, stepsOn(layout)) }),
);

const numberIn = (bytes: Uint8Array) => bytes.reduceRight((value, byte) => value * 256n + BigInt(byte), 0n);

/** The typed accesses of one width, all with bigints. */
function wordsOf(memory: GuestMemory, width: Step["width"]) {
  if (width === 8) {
    return {
      load: (gpa: number) => memory.readU64(gpa),
      store: (gpa: number, value: bigint) => memory.writeU64(gpa, value),
      exchange: (gpa: number, old: bigint, fresh: bigint) => memory.compareExchangeU64(gpa, old, fresh),
    };
  }
  const bits = BITS[width];
  return {
    load: (gpa: number) => BigInt(memory[`readU${bits}`](gpa)),
    store: (gpa: number, value: bigint) => memory[`writeU${bits}`](gpa, Number(value)),
    exchange: (gpa: number, old: bigint, fresh: bigint) =>
      BigInt(memory[`compareExchangeU${bits}`](gpa, Number(old), Number(fresh))),
  };
}

function exchange(built: BuiltMemory, { gpa, width, seed }: Step): void {
  const { memory, model } = built;
  const runs = [{ gpa, length: width }];
  const fault = model.faultOf(runs, true);
  const old = fault ? 0n : numberIn(model.read(runs));
  const guess = seed % 2 === 0 ? old : old ^ 1n;
  const fresh = noise(seed, width);
  const call = () => expectSame("the value found", wordsOf(memory, width).exchange(gpa, guess, numberIn(fresh)), old);
  const region = model.regions.find((region) => gpa >= region.gpa && gpa - region.gpa <= region.size - width);
  // An atomic access needs alignment on the host too.
  const isTorn = !fault && (!region || (region.backing === "skewed" && width > 1));
  if (gpa % width !== 0 || isTorn) expectOutcome("a compare-exchange", "MEMORY_MISALIGNED", call);
  else if (expectAccess(built, "a compare-exchange", runs, true, call) && guess === old) model.write(runs, fresh);
}

function view(built: BuiltMemory, { gpa, length, seed }: Step): void {
  const { memory, model } = built;
  const fits = length <= memory.size - gpa;
  expectOutcome("subrange", fits ? undefined : "MEMORY_OUT_OF_RANGE", () => {
    const part = memory.subrange(gpa, length);
    const start = Math.min(seed, length);
    const runs = [{ gpa: gpa + start, length: length - start }];
    const [bytes, found] = [noise(seed, length - start), new Uint8Array(length - start)];
    if (expectOutcome("a read of a view", model.faultOf(runs, false)?.code, () => part.readAt(start, found))) {
      expectBytes("a view", found, model.read(runs));
    }
    if (expectOutcome("a write to a view", model.faultOf(runs, true)?.code, () => part.writeAt(start, bytes))) {
      model.write(runs, bytes);
    }
    expectOutcome("a read past a view", "MEMORY_OUT_OF_RANGE", () => part.readU8(length));
  });
}

function storePlainly(built: BuiltMemory, { gpa, width, seed }: Step): void {
  const access = new PlainAccess(built.memory);
  expectWrite(built, "a plain write", [{ gpa, length: width }], noise(seed, width), (bytes) => {
    if (width === 8) access.writeWords(gpa, new Uint32Array(bytes.slice().buffer));
    else access[`writeU${BITS[width]}`](gpa, Number(numberIn(bytes)));
  });
}

function lockReusably(built: BuiltMemory, { gpa, length, seed }: Step): void {
  const range = PagedRange.contiguous(gpa, Math.min(length, 2 ** 53 - gpa));
  const buffers = new RequestBuffers(built.memory, range, { writable: true });
  const forWrite = seed % 2 === 0;
  const lock = new ReusableLock();
  const orRefusal = () => (lock.tryLock(buffers, forWrite) ? lock : buffers.lock(forWrite));
  expectLock(built, [{ gpa, length: range.length }], forWrite, orRefusal);
}

/** Writes through a memory that lacks one region. The logs of the whole must see it. */
function unplug(built: BuiltMemory, { gpa, length, seed }: Step): void {
  const { memory, model } = built;
  const listed = model.regions.map(({ gpa, size, readOnly }) => ({ gpa, length: size, readOnly }));
  expectSame("the regions", JSON.stringify(memory.regions), JSON.stringify(listed));
  const gone = listed[seed % listed.length] as (typeof listed)[number];
  const rest = memory.withoutRegion(gone.gpa);
  expectSame("whether an unplugged region can be read", rest.isReadable(gone.gpa), false);
  if (gpa - gone.gpa < gone.length && gone.gpa - gpa < length) return;
  expectWrite(built, "writeAt", [{ gpa, length }], noise(seed, length), (bytes) => rest.writeAt(gpa, bytes));
}

function misuse({ memory }: BuiltMemory, { width, seed }: Step): void {
  const gpa = NO_ADDRESSES[seed % NO_ADDRESSES.length] as number;
  const { load, store } = wordsOf(memory, width);
  const calls = [
    () => load(gpa),
    () => store(gpa, 1n),
    () => memory.readAt(gpa, new Uint8Array(width)),
    () => memory.fillAt(gpa, 0, width),
  ];
  for (const call of calls) expectOutcome(`an access at ${gpa}`, "INVALID_ARGUMENT", call);
}

function take(built: BuiltMemory, writes: WriteChecker, step: Step): unknown {
  const { memory, model } = built;
  const { gpa, length, width, seed } = step;
  const [runs, word] = [[{ gpa, length }], [{ gpa, length: width }]];
  const { load, store } = wordsOf(memory, width);
  switch (step.kind) {
    case "read":
      return expectRead(built, "readAt", runs, (into) => memory.readAt(gpa, into));
    case "write":
      return expectWrite(built, "writeAt", runs, noise(seed, length), (bytes) => memory.writeAt(gpa, bytes));
    case "fill":
      return expectWrite(built, "fillAt", runs, new Uint8Array(length).fill(seed), () =>
        memory.fillAt(gpa, seed, length),
      );
    case "load":
      return expectAccess(built, "a typed read", word, false, () => {
        expectSame(`the ${width}-byte value at ${gpa}`, load(gpa), numberIn(model.read(word)));
      });
    case "store":
      return expectWrite(built, "a typed write", word, noise(seed, width), (bytes) => store(gpa, numberIn(bytes)));
    case "plain":
      return storePlainly(built, step);
    case "exchange":
      return exchange(built, step);
    case "probe":
      return expectSame("isReadable", memory.isReadable(gpa, length), !model.faultOf(runs, false));
    case "lock": {
      const range = PagedRange.contiguous(gpa, Math.min(length, 2 ** 53 - gpa));
      const forWrite = seed % 2 === 0;
      return expectLock(built, [{ gpa, length: range.length }], forWrite, () => memory.lockRange(range, { forWrite }));
    }
    case "reusable":
      return lockReusably(built, step);
    case "unplug":
      return unplug(built, step);
    case "log":
      return writes.toggleLog(seed % 3, gpa, 8 * length);
    case "view":
      return view(built, step);
    case "misuse":
      return misuse(built, step);
  }
}

export default fc.property(cases, ({ layout, steps }) => {
  const built = buildMemory(layout);
  const writes = new WriteChecker(built);
  for (const step of steps) {
    take(built, writes, step);
    writes.verify();
  }
  writes.close();
  built.verify();
});
