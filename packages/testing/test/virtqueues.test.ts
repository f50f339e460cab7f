import { DeviceQueue } from "@guestio/virtio";
import fc from "fast-check";
import { expect, test } from "vitest";
import { buildRing, descriptorChains, hostileRings } from "../src/index.ts";

const segmentsOf = ({ ranges }) => ranges.flatMap((range) => [...range]);
const nonEmpty = (segments) => segments.filter(({ length }) => length > 0);
const sample = (arbitrary, numRuns) => fc.sample(arbitrary, { seed: 1, numRuns });

test("a ring without damage gives a device exactly its chains", () => {
  for (const description of sample(hostileRings({ maxDamage: 0 }), 100)) {
    const { memory, layout, features, driver, ids, verify } = buildRing(description);
    const queue = new DeviceQueue(memory, layout, features);
    for (const [index, { readable, writable }] of description.chains.entries()) {
      const chain = queue.pop();
      expect([segmentsOf(chain.readable), segmentsOf(chain.writable)]).toEqual([readable, writable].map(nonEmpty));
      chain.writable.fillAt(0, 7);
      queue.push(chain, chain.writable.length);
      expect(driver.takeUsed().id).toBe(ids[index]);
    }
    expect(queue.pop()).toBeUndefined();
    verify();
  }
});

test("a device that writes to a readable buffer is caught", () => {
  const layout = [{ gpa: 0, size: 4096, backing: "aligned", readOnly: false }];
  const chains = [{ readable: [{ gpa: 8, length: 8 }], writable: [{ gpa: 16, length: 1 }], isIndirect: true }];
  const { memory, verify } = buildRing({ layout, size: 4, isPacked: false, hasEventIndex: false, chains, damage: [] });
  memory.writeU8(15, memory.readU8(15) ^ 1);
  expect(verify).toThrow(/^guest address 15 holds/);
});

test("hostile rings reach the ways in which a queue refuses a chain", () => {
  const messages = sample(hostileRings(), 400).map((description) => {
    const { memory, layout, features } = buildRing(description);
    try {
      for (const queue = new DeviceQueue(memory, layout, features); queue.pop(); );
      return "none";
    } catch (error) {
      return error.message;
    }
  });
  const refusals = [
    "inside an indirect table",
    "ahead of",
    "out of range",
    "no whole number",
    "has no end",
    "in a hole",
    "outside a table",
    "follows a writable",
    "makes the chain longer",
  ];
  expect(refusals.filter((text) => !messages.some((message) => message.includes(text)))).toEqual([]);
});

test("chains keep to their limit, and are cut in every way", () => {
  const chains = sample(descriptorChains({ maxSegments: 3 }), 300);
  const shapes = new Set(chains.map(({ readable, writable }) => `${readable.length}+${writable.length}`));
  expect([...shapes].sort()).toEqual(["0+1", "0+2", "0+3", "1+0", "1+1", "1+2", "2+0", "2+1", "3+0"]);
  expect(() => descriptorChains({ maxSegments: 0 })).toThrow("maxSegments must be a whole number from 1 to 32768");
});
