// Crash states a second, with a checker that reads one block: a log of 100,000 writes on 10 GiB against a short one.
import { randomBytes, randomInt } from "node:crypto";
import { truncateSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { exploreCrashes } from "guestio/crash";
import { openDisk, record } from "guestio/disk";
import { type Benchmark, interleave } from "./support/compare.ts";
import { scratchFolder } from "./support/scratch.ts";

const BLOCK = 4096;

/** Records random writes, and gives a function that explores them. */
async function explorerOf(size: number, writes: number, writesPerFlush: number): Promise<() => Promise<number>> {
  const folder = scratchFolder();
  const [image, path] = [join(folder, "base.img"), join(folder, "writes.log")];
  writeFileSync(image, "");
  truncateSync(image, size);
  const block = randomBytes(BLOCK);
  const recorder = record(await openDisk(`null:${size}`), { path });
  for (let count = 1; count <= writes; count++) {
    block.writeUInt32LE(count);
    await recorder.write(randomInt(size / BLOCK) * BLOCK, block);
    if (count % writesPerFlush === 0) await recorder.flush();
  }
  await recorder.close();
  return async () => {
    const base = await openDisk(image, { readOnly: true });
    const { checked, seconds } = await exploreCrashes(base, path, { check: (disk) => disk.read(0, block) });
    await base.close();
    return checked / seconds;
  };
}

const CASES = { "a flush after every 20": 20, "no flush": Number.POSITIVE_INFINITY };

export const benchmarks: Benchmark[] = Object.entries(CASES).map(([flushes, writesPerFlush]) => ({
  work: `crash: 100,000 writes on 10 GiB, ${flushes}`,
  unit: "states/s",
  measure: async () =>
    interleave(
      await explorerOf(10 * 2 ** 30, 100_000, writesPerFlush),
      "1,000 writes on 100 MiB",
      await explorerOf(100 * 2 ** 20, 1000, writesPerFlush),
      3,
    ),
}));
