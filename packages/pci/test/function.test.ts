import fc from "fast-check";
import { describe, expect, test } from "vitest";
import { PciFunction } from "../src/index.ts";

const [COMMAND, STATUS, BAR0, BAR2, MSIX] = [0x04, 0x06, 0x10, 0x18, 0x40];
const [MEMORY, BUS_MASTER, NO_INTX] = [0x2, 0x4, 0x400];
const [ENABLE, FUNCTION_MASK] = [0x8000, 0x4000];
const [REGISTERS, TABLE] = [0xe000_0000, 0xf000_0000];
const VECTORS = 40;
const ONES = 2 ** 32 - 1;

function plug(options = {}) {
  const seen = { levels: [], messages: [], accesses: [] };
  const bar = {
    size: 0x2000,
    read: (offset) => 0xabcd_0000 + offset,
    write: (...access) => seen.accesses.push(access),
  };
  const pci = new PciFunction({
    vendorId: 0x1b36,
    deviceId: 0x0010,
    classCode: 0x010802,
    revision: 2,
    bars: [bar],
    vectors: VECTORS,
    setInterrupt: (level) => seen.levels.push(level),
    sendMessage: (...message) => seen.messages.push(message),
    ...options,
  });
  pci.writeConfig(BAR0, 4, REGISTERS);
  pci.writeConfig(BAR2, 4, TABLE);
  pci.writeConfig(COMMAND, 2, MEMORY | BUS_MASTER);
  return { pci, ...seen };
}

const wordsOf = (pci) => Array.from({ length: 20 }, (_, index) => pci.readConfig(4 * index, 4));

test("writing all ones everywhere shows the sizes of the BARs, and changes only what a guest may change", () => {
  const { pci } = plug();
  for (let offset = 0; offset < 256; offset += 4) pci.writeConfig(offset, 4, -1);
  const header = [0x0010_1b36, 0x0010_0546, 0x0108_0202, 0xff];
  const bars = [0xffff_e004, ONES, 0xffff_f004, ONES, 0, 0];
  const msix = [0xc027_0011, 2, 16 * VECTORS + 2];
  expect(wordsOf(pci)).toEqual([...header, ...bars, 0, 0, 0, MSIX, 0, 0x01ff, ...msix, 0]);
  expect(pci.ranges).toEqual([]);
});

test("a BAR decodes where the guest has put it, and only while memory is enabled", () => {
  const { pci, accesses } = plug({ vectors: 0 });
  const { ranges } = pci;
  pci.writeConfig(0x3c, 1, 11);
  expect(pci.ranges).toBe(ranges);
  pci.writeConfig(BAR0 + 4, 4, 0x100);
  const address = 2 ** 40 + REGISTERS;
  expect(pci.ranges).toEqual([{ address, size: 0x2000 }]);
  const reads = [
    [0x1ffc, 4],
    [0x12, 2],
    [0x2000, 4],
    [-1, 1],
    [2, 4],
    [0, 8],
  ].map(([at, size]) => pci.read(address + at, size));
  expect(reads).toEqual([0xabcd_1ffc, 0x12, ONES, 0xff, ONES, ONES]);
  pci.write(address + 6, 2, -1);
  pci.write(address + 1, 2, 1);
  pci.writeConfig(COMMAND, 2, 0);
  pci.write(address, 4, 1);
  expect([accesses, pci.ranges]).toEqual([[[6, 2, 0xffff]], []]);
});

test("the pin follows the device unless the guest disables it or enables MSI-X", () => {
  const { pci, levels } = plug();
  const look = () => [levels.splice(0), pci.readConfig(STATUS, 2) & 8];
  pci.requestInterrupt(true);
  pci.requestInterrupt(true);
  expect(look()).toEqual([[true], 8]);
  pci.writeConfig(COMMAND, 2, NO_INTX);
  expect(look()).toEqual([[false], 8]);
  pci.writeConfig(COMMAND, 2, 0);
  pci.writeConfig(MSIX + 2, 2, ENABLE);
  expect(look()).toEqual([[true, false], 0]);
});

describe("MSI-X", () => {
  const VECTOR = 35;
  const ENTRY = TABLE + 16 * VECTOR;
  const pendingBits = (pci) => pci.read(TABLE + 16 * VECTORS + 4, 4);

  function programmed(high = 1) {
    const plugged = plug();
    for (const [at, word] of [0xfee0_1000, high, 77, 0].entries()) plugged.pci.write(ENTRY + 4 * at, 4, word);
    plugged.pci.writeConfig(MSIX + 2, 2, ENABLE);
    return plugged;
  }

  test.each([
    ["its own mask", (pci, isHeld) => pci.write(ENTRY + 12, 4, Number(isHeld))],
    ["the function's mask", (pci, isHeld) => pci.writeConfig(MSIX + 2, 2, ENABLE | (isHeld ? FUNCTION_MASK : 0))],
    ["a lack of bus mastering", (pci, isHeld) => pci.writeConfig(COMMAND, 2, MEMORY | (isHeld ? 0 : BUS_MASTER))],
  ])("%s holds a vector's messages, and one goes out afterwards", (_, hold) => {
    const { pci, messages } = programmed();
    hold(pci, true);
    pci.signalVector(VECTOR);
    pci.signalVector(VECTOR);
    expect([messages, pendingBits(pci)]).toEqual([[], 1 << (VECTOR - 32)]);
    hold(pci, false);
    expect([messages, pendingBits(pci)]).toEqual([[[0x1_fee0_1000, 77]], 0]);
  });

  test("nothing is sent for a vector that was never unmasked, does not exist or points beyond 2^53", () => {
    const { pci, messages } = programmed(2 ** 21);
    for (const vector of [0, VECTORS, VECTOR]) pci.signalVector(vector);
    expect(messages).toEqual([]);
  });
});

describe("after any accesses", () => {
  const word = fc.oneof(fc.integer(), fc.constantFrom(0, 1, 6, -1, ENABLE << 16));
  const access = fc.tuple(fc.constantFrom("config", "table", "signal"), fc.nat(0x50), fc.constantFrom(1, 2, 4), word);
  function apply(pci, [space, offset, size, value]) {
    if (space === "config") pci.writeConfig(offset - (offset % size), size, value);
    else if (space === "table") pci.write(TABLE + offset - (offset % size), size, value);
    else pci.signalVector(offset % 5);
    pci.requestInterrupt(value > 0);
  }
  const accesses = fc.array(access, { maxLength: 60, size: "max" });

  test("a restored function behaves as the one that was saved", () => {
    fc.assert(
      fc.property(accesses, accesses, (before, after) => {
        const [one, other] = [plug(), plug()];
        for (const each of before) apply(one.pci, each);
        other.pci.restore(JSON.parse(JSON.stringify(one.pci.save())));
        one.messages.length = 0;
        for (const each of after) for (const { pci } of [one, other]) apply(pci, each);
        const look = ({ pci, messages, levels }) => [wordsOf(pci), pci.ranges, messages, levels.at(-1) ?? false];
        expect(look(other)).toEqual(look(one));
      }),
    );
  });

  test("a reset gives a function that is as new", () => {
    const fresh = plug().pci;
    fresh.reset();
    expect([fresh.readConfig(COMMAND, 2), fresh.readConfig(BAR0, 4)]).toEqual([0, 4]);
    fc.assert(
      fc.property(accesses, (list) => {
        const { pci, levels } = plug();
        for (const each of list) apply(pci, each);
        pci.reset();
        expect([pci.save(), levels.at(-1) ?? false]).toEqual([fresh.save(), false]);
      }),
    );
  });
});

test.each([
  [{ deviceId: 0x11 }, "the configuration space is another device's, from byte 0x2 on"],
  [{ vectors: 0 }, "vectors must have a length of 0, not 40"],
  [{ bars: [{ size: 16, read() {}, write() {} }] }, "barSizes[0] is 8192 in the state, but 16 here"],
])("a function with %o refuses the state of another", (options, message) => {
  expect(() => plug(options).pci.restore(plug().pci.save())).toThrow(message);
});

test.each([
  [{ vendorId: undefined }, "vendorId must be 0 to 65535, not undefined"],
  [{ vectors: 2049 }, "vectors must be 0 to 2048"],
  [{ bars: [{ size: 100 }] }, "a power of two"],
  [{ bars: Array(3).fill({ size: 16, read() {}, write() {} }) }, "the number of BARs"],
  [{ capabilities: [{ bytes: new Uint8Array(184) }] }, "more than 192 bytes"],
])("the options %o are refused", (options, message) => {
  expect(() => plug(options)).toThrow(message);
});
