// Seeded damage to exactly the bytes that a reading of a Linux guest depends on.
import { GuestMemory } from "@guestio/guestmem";
import fc from "fast-check";
import { expect } from "vitest";
import { Linux, VmiError } from "../../src/index.ts";

/** Asks every getter of an object. Only a VmiError may stop one. */
function readGetters(object) {
  for (let level = object; level && level !== Object.prototype; level = Object.getPrototypeOf(level)) {
    for (const [key, { get }] of Object.entries(Object.getOwnPropertyDescriptors(level))) {
      if (get) unlessRefused(() => object[key]);
    }
  }
}

function unlessRefused(read) {
  try {
    read();
  } catch (thrown) {
    if (!(thrown instanceof VmiError)) throw thrown;
  }
}

/** Gives the number of notes. */
function readEverything(linux) {
  let notes = 0;
  const each = (walk, use) =>
    unlessRefused(() => {
      for (const item of walk({ onDamage: () => notes++ })) use(item);
    });
  linux.space.dropCache();
  readGetters(linux);
  each(linux.modules.bind(linux), readGetters);
  each(linux.processes.bind(linux), (process) => {
    readGetters(process);
    each(process.threads.bind(process), readGetters);
    each(process.regions.bind(process), readGetters);
    each(process.handles.bind(process), ({ file }) => readGetters(file));
  });
  return notes;
}

/**
 * Changes words among those that are read, to other words that were read or to extremes. With `reopen` that takes in
 * the note, kallsyms and BTF. Gives how many runs noticed their damage.
 */
export async function damageAtRandom(memory, { runs, reopen }) {
  let [words, changes] = [new Map(), []];
  const read = (gpa, into) => {
    memory.readAt(gpa, into);
    const bytes = Buffer.from(into.buffer, into.byteOffset, into.length);
    // The search reads all of memory in larger pieces.
    for (let at = -gpa & 7; words && into.length <= 4096 && at + 8 <= into.length; at += 8) {
      if (bytes.readBigUInt64LE(at) !== 0n) words.set(gpa + at, bytes.readBigUInt64LE(at));
    }
    for (const [at, value] of changes)
      if (at >= gpa && at + 8 <= gpa + into.length) bytes.writeBigUInt64LE(value, at - gpa);
  };
  const watched = GuestMemory.fromBacking("damaged", { size: memory.size, read });
  const opened = await Linux.open(watched);
  if (!reopen) words.clear();
  expect(readEverything(opened)).toBe(0);
  const known = [...words];
  words = undefined;

  const word = fc.noBias(fc.nat(known.length - 1)).map((index) => known[index]);
  const change = fc.oneof(
    fc.tuple(word, word).map(([[at], [, value]]) => [at, value]),
    fc.tuple(word, fc.nat(63)).map(([[at, value], bit]) => [at, value ^ (1n << BigInt(bit))]),
    fc.tuple(word, fc.constantFrom(0n, 2n ** 31n, 2n ** 63n, 2n ** 64n - 8n)).map(([[at], value]) => [at, value]),
  );
  let noticed = 0;
  const property = fc.asyncProperty(fc.array(change, { minLength: 1, maxLength: 8 }), async (chosen) => {
    changes = chosen;
    const linux = reopen ? await Linux.open(watched).catch((thrown) => thrown) : opened;
    if (linux instanceof Error && !(linux instanceof VmiError)) throw linux;
    if (linux instanceof Error || readEverything(linux) > 0) noticed++;
  });
  await fc.assert(property, { numRuns: runs });
  return noticed;
}
