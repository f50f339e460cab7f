import { PAGE_SIZE } from "@guestio/guestmem";
import { buildMemory, expectError, expectSame, mostly, plain, rarely, upTo, violation } from "@guestio/testing";
import fc from "fast-check";
import { passTurns } from "../turns.ts";
import { awkwardNumber, kind, type ValueOf } from "../values.ts";
import { ioCommand } from "./commands.ts";
import { ALL_NAMESPACES, type Driver, ENABLED, halves, type Queue, SHUTDOWN } from "./driver.ts";
import { GUEST_SIZE, Guest, guestSettings, RESETS } from "./guest.ts";

const INTERNAL_ERROR = 0x06;

const word = fc.oneof(
  fc.nat(12),
  fc.tuple(fc.nat(12), fc.nat(8)).map(([low, high]) => halves(low, high)),
  awkwardNumber.map((value) => Number(BigInt.asUintN(32, value))),
);
/** A number is an offset in the guest's memory, and a bigint an address. */
const pointer = fc.oneof(
  fc.nat(GUEST_SIZE / PAGE_SIZE).map((page) => page * PAGE_SIZE),
  fc.nat(GUEST_SIZE / 4).map((dword) => 4 * dword),
  awkwardNumber,
);

const wildAct = fc.oneof(
  {
    weight: 3,
    arbitrary: plain({
      kind: kind("command"),
      /** Beyond the IO queues is the admin queue. */
      queue: fc.nat(5),
      opcode: mostly(fc.nat(12), fc.nat(255), 8),
      nsid: mostly(fc.constantFrom(1, 0, 2, ALL_NAMESPACES), word, 8),
      prp1: pointer,
      prp2: pointer,
      dwords: fc.array(word, { minLength: 2, maxLength: 4 }),
    }),
  },
  plain({
    kind: kind("register"),
    offset: fc.oneof(fc.nat(14), fc.integer({ min: 0x400, max: 0x409 }), fc.nat(0xfff)).map((dword) => 4 * dword),
    value: fc.oneof(word, fc.constantFrom(ENABLED, SHUTDOWN)),
  }),
  plain({ kind: kind("config"), offset: fc.nat(0x90), size: fc.constantFrom(1, 2, 4), value: word }),
);

const fails = rarely(2);
const step = fc.oneof(
  { weight: 12, arbitrary: plain({ kind: kind("send"), queue: fc.nat(2), command: ioCommand }) },
  { weight: 6, arbitrary: plain({ kind: kind("release"), namespace: fc.nat(1), index: fc.nat(5), fails }) },
  { weight: 3, arbitrary: plain({ kind: fc.constantFrom("reap" as const, "drain" as const) }) },
  { weight: 2, arbitrary: plain({ kind: kind("cache"), isOn: rarely(2), fails }) },
  plain({ kind: kind("renew"), queue: fc.nat(2) }),
  plain({ kind: kind("reset"), reset: fc.constantFrom(...RESETS), shutsDown: fc.boolean(), fails }),
  plain({ kind: kind("migrate"), fails }),
  plain({ kind: kind("wild"), acts: upTo(12, wildAct), migrates: fc.boolean(), reset: fc.constantFrom(...RESETS) }),
);

function actWildly(driver: Driver, sqs: readonly Queue[], base: number, act: ValueOf<typeof wildAct>): void {
  if (act.kind === "register") {
    driver.set(act.offset, act.value);
    driver.get(act.offset);
  } else if (act.kind === "config") {
    driver.device.writeConfig(act.offset, act.size, act.value);
  } else {
    const address = (value: number | bigint) => (typeof value === "number" ? base + value : value);
    driver.submit(sqs[act.queue] ?? driver.adminSq, { ...act, prp1: address(act.prp1), prp2: address(act.prp2) });
    driver.take(driver.adminCq);
  }
}

async function take(guest: Guest, base: number, each: ValueOf<typeof step>): Promise<void> {
  switch (each.kind) {
    case "send":
      return guest.send(each.queue, each.command);
    case "release":
      guest.namespaces[each.namespace]?.medium.release(each.index, each.fails);
      return passTurns(1);
    case "reap":
      return guest.reap();
    case "drain":
      return guest.drain();
    case "cache":
      return guest.switchCache(each.isOn, each.fails);
    case "renew":
      return guest.renewQueue(each.queue);
    case "reset":
      if (each.shutsDown) await guest.shutDown(each.fails);
      return guest.reset(each.reset, each.fails);
    case "migrate":
      return guest.migrate(each.fails);
    case "wild":
      guest.goWild();
      for (const act of each.acts) actWildly(guest.driver, guest.sqs, base, act);
      if (each.migrates) await guest.migrate(false);
      return guest.reset(each.reset, false);
  }
}

const nvmeCase = plain({ settings: guestSettings, steps: upTo(40, step) });

export default fc.asyncProperty(nvmeCase, async ({ settings, steps }) => {
  const built = buildMemory([{ gpa: settings.base, size: GUEST_SIZE, backing: "aligned", readOnly: false }]);
  const guest = new Guest(built.memory, settings);
  try {
    await guest.boot();
    for (const each of steps) {
      await take(guest, settings.base, each);
      for (const namespace of guest.namespaces) namespace.checkDurable();
    }
    await guest.drain();
    expectSame("whether a last flush succeeds", (await guest.flushAll()) || (await guest.flushAll()), true);
  } finally {
    await guest.pause();
  }
  for (const error of guest.driver.errors) {
    expectError("the controller", error, ["NVME_COMMAND_FAILED", "NVME_BAD_DOORBELL", "NVME_FATAL"]);
    if (error.status === INTERNAL_ERROR) throw violation(`an internal error: ${error.message}`, { cause: error });
  }
  // A wild driver may have the controller write anywhere in the guest, so only the guards and locks are left to check.
  built.refill(0);
  built.verify();
});
