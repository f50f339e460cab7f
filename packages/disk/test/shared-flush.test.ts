import { expect, test } from "vitest";
import { Disk, sharedFlushOf } from "../src/index.ts";

/** A disk without FUA that has lost writes, and tells the first flush. */
function afterLoss() {
  let owesReport = true;
  return new Disk({
    geometry: { size: 4096, sectorSize: 512, readOnly: false },
    submit({ kind }) {
      if (kind !== "flush" || !owesReport) return;
      owesReport = false;
      throw new Error("the cache was lost");
    },
    close() {},
  });
}

test("a flush that stands in for FUA leaves the report of a loss to the next flush", async () => {
  const disk = afterLoss();
  await expect(disk.write(0, new Uint8Array(512), { fua: true })).rejects.toThrow("the cache was lost");
  await disk.write(0, new Uint8Array(512), { fua: true });
  await expect(disk.flush()).rejects.toThrow(/an earlier flush failed.*the cache was lost/);
  await disk.flush();
});

test("a change is not durable if another caller's flush failed while it ran", async () => {
  const shared = sharedFlushOf(afterLoss());
  await expect(shared.durably(() => shared.flush().catch(() => {}))).rejects.toThrow("an earlier flush failed");
});

test("each caller hears of a loss once", async () => {
  const disk = afterLoss();
  const callers = [sharedFlushOf(disk).forCaller(), sharedFlushOf(disk).forCaller()];
  for (const flush of callers) await expect(flush()).rejects.toThrow("the cache was lost");
  for (const flush of callers) await flush();
});
