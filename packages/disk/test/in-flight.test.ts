import fc from "fast-check";
import { expect, test } from "vitest";
import { InFlight } from "../src/index.ts";

test("an action runs as soon as the requests that were in flight at its call have left", () => {
  const step = fc.oneof(fc.constantFrom("enter", "wait"), fc.nat(9));
  const property = fc.property(fc.array(step, { maxLength: 40, size: "max" }), (steps) => {
    const inFlight = new InFlight();
    const requests = [];
    const waits = [];
    for (const step of steps) {
      if (step === "enter") requests.push({ leave: inFlight.enter() });
      else if (step !== "wait") requests.splice(step % requests.length, 1)[0]?.leave();
      else {
        const wait = { awaited: [...requests], calls: 0 };
        waits.push(wait);
        inFlight.afterCurrent(() => wait.calls++);
      }
      for (const { awaited, calls } of waits) expect(calls).toBe(awaited.some((one) => requests.includes(one)) ? 0 : 1);
    }
  });
  fc.assert(property, { seed: 1 });
});

test("requests share one function to leave by, and settled waits for no later one", async () => {
  const inFlight = new InFlight();
  const leave = inFlight.enter();
  expect(inFlight.enter()).toBe(leave);
  const settled = inFlight.settled().then(() => "settled");
  inFlight.enter();
  leave();
  leave();
  expect(await settled).toBe("settled");
});
