import { truncateSync, writeFileSync } from "node:fs";
import {
  backendOver,
  Disk,
  nullDisk,
  openFile,
  ramDisk,
  seededRandom,
  uringProblem,
  withSectorSize,
} from "@guestio/disk";
import { test } from "vitest";
import { scratchFile } from "../../../test/support/scratch.ts";
import {
  crypt,
  delay,
  faults,
  fileOverlay,
  overlay,
  slice,
  stripe,
  throttle,
  volatile,
} from "../../layers/src/index.ts";
import { checkDisk } from "../src/index.ts";

const SIZE = 2 ** 19;
const key = Uint8Array.from({ length: 64 }, (_, index) => index);
const pattern = Uint8Array.from({ length: SIZE }, (_, index) => (index * 7 + (index >> 9)) % 251);
const options = { seed: Number(process.env.SEED ?? 1), requests: 120 };

async function patterned() {
  const disk = ramDisk(SIZE);
  await disk.write(0, pattern);
  return disk;
}

/** `open` makes the file at `path` anew, and `reopen` leaves it as it is. */
function checkOnFile(size, openPath, more = {}) {
  const path = scratchFile();
  const reopen = (setup) => openPath(path, setup);
  function open(setup) {
    writeFileSync(path, "");
    truncateSync(path, size);
    return reopen(setup);
  }
  return checkDisk(open, { ...options, reopen, ...more });
}

test.each([
  [SIZE, 4096],
  [16 * 2 ** 40, 512],
])("a RAM disk of %i bytes in sectors of %i conforms", async (size, sectorSize) => {
  await checkDisk(() => ramDisk(size, { sectorSize }), { ...options, contents: "zeroes" });
});

test("a read-only null disk conforms", async () => {
  await checkDisk(() => nullDisk(SIZE, { readOnly: true }), { ...options, contents: "zeroes" });
});

for (const engine of ["io_uring", "threads"]) {
  test.skipIf(engine === "io_uring" && uringProblem()).each([false, true])(
    `a file conforms with the ${engine} engine and direct: %s`,
    async (direct) => {
      const size = direct ? SIZE : 5 * 2 ** 30;
      const open = (path, { bounceBudget }) => openFile(path, { engine, direct, bounceBudget });
      await checkOnFile(size, open, { contents: "zeroes" });
    },
  );
}

const LAYERS = {
  slice: (disk) => slice(disk, { start: 1536, size: SIZE / 2 }),
  overlay: (disk) => overlay(disk),
  crypt: (disk, { bounceBudget }) => crypt(disk, { key, bounceBudget }),
  "crypt with large sectors and discards": (disk, { bounceBudget }) =>
    crypt(disk, { key, bounceBudget, sectorSize: 4096, allowDiscards: true }),
  delay: (disk) => delay(disk, { all: { distribution: "normal", mean: 0, deviation: 0.5 } }),
  throttle: (disk) => throttle(disk, { iops: 10_000, burstRequests: 50, bytesPerSecond: 1e9 }),
  faults: (disk) => faults(disk, { rules: [{ fault: "hang", probability: 0.1, duration: 1 }] }),
  volatile: (disk) => volatile(disk),
  "volatile with a small cache": (disk) => volatile(disk, { cacheSize: 100_000 }),
  "larger sectors": (disk) => withSectorSize(disk, 4096),
  "smaller sectors": (disk) => withSectorSize(disk, 8),
};

test.each(Object.keys(LAYERS))("the layer %s conforms", async (name) => {
  await checkDisk(async (setup) => LAYERS[name](setup.unreliable(await patterned()), setup), options);
});

test("an overlay on a huge disk conforms", async () => {
  await checkDisk(({ unreliable }) => overlay(unreliable(ramDisk(16 * 2 ** 40, { readOnly: true }))), options);
});

test("an overlay in a file conforms", async () => {
  const open = async (path, { unreliable }) => fileOverlay(unreliable(await patterned()), { path });
  await checkOnFile(0, open, { contents: pattern });
});

test.each([
  [3, 1536],
  [2, 65536],
])("a stripe of %i disks in chunks of %i conforms", async (count, chunkSize) => {
  const members = (unreliable) => Array.from({ length: count }, () => unreliable(ramDisk(SIZE / 2)));
  await checkDisk(({ unreliable }) => stripe(members(unreliable), { chunkSize }), { ...options, contents: "zeroes" });
});

test("a stack with a bounce pool at every level conforms", async () => {
  await checkOnFile(2 * SIZE, async (path, { unreliable, bounceBudget }) => {
    const file = unreliable(await openFile(path, { direct: true, bounceBudget }));
    const halves = [
      slice(file, { size: SIZE / 2, keepOpen: true }),
      slice(file, { start: SIZE, size: SIZE / 2, keepOpen: true }),
    ];
    const striped = stripe(halves, { chunkSize: 8192 });
    const twice = crypt(volatile(crypt(striped, { key, bounceBudget, sectorSize: 4096 })), { key, bounceBudget });
    const top = withSectorSize(twice, 512);
    return new Disk({
      ...backendOver(top, { submit: (request) => top.submit(request) }),
      close: () => top.close().finally(() => file.close()),
    });
  });
});

test.each([1, 2, 3])("random stack %i conforms", async (seed) => {
  const random = seededRandom(seed);
  const names = Object.keys(LAYERS).filter((name) => name !== "slice" && name !== "delay");
  const stack = Array.from({ length: 3 }, () => LAYERS[names[random.below(names.length)]]);
  const open = async (setup) => stack.reduce((disk, layer) => layer(disk, setup), setup.unreliable(await patterned()));
  await checkDisk(open, options);
});
