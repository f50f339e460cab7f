import { expect, test } from "vitest";
import { promised, surfaceOf } from "../released/surface.ts";
import { CHECKOUT } from "../support/run.ts";

test("every name, flag and JSON key that was promised is still there", { timeout: 600_000 }, async () => {
  const today = await surfaceOf(CHECKOUT);
  expect(promised()).toContain("guestio/disk openDisk");
  expect(promised().filter((line) => !today.has(line))).toEqual([]);
});
