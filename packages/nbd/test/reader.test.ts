import { expect, test } from "vitest";
import { SocketReader } from "../src/transport/reader.ts";

test("of two readers that never run out of work, the first does not take every turn", async () => {
  const [first, second] = [0, 1].map(() => new SocketReader({}, { bytesBounced: 0 }));
  const steps = [0, 0];
  const stepOf = (index) => () => (++steps[index] < 20_000_000 && steps[1] < 1000 ? "again" : "done");
  await Promise.all([first.run(stepOf(0)), second.run(stepOf(1))]);
  expect(steps[0]).toBeLessThan(20_000_000);
});
