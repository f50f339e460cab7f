import { allParts, backendOver, Disk, ramDisk } from "@guestio/disk";
import { BouncePool } from "@guestio/guestmem";
import { expect, test } from "vitest";
import { diskChecks } from "../src/index.ts";

const SIZE = 2 ** 19;

/** A layer that serves requests of one kind with `serve`, and forwards the rest. */
const layer =
  (kind, serve, size = SIZE) =>
  (setup) => {
    const inner = setup.unreliable(ramDisk(size));
    const state = { pool: new BouncePool({ budget: setup.bounceBudget }) };
    return new Disk(
      backendOver(inner, {
        submit: (request) => (request.kind === kind ? serve(inner, request, state) : inner.submit(request)),
      }),
    );
  };

const halves = ({ buffers, offset, ...request }) => {
  const half = Math.floor(buffers.length / 1024) * 512;
  return [
    { ...request, offset, buffers: buffers.subrange(0, half) },
    { ...request, offset: offset + half, buffers: buffers.subrange(half) },
  ];
};
const inHalves = (waitFor) => (inner, request) => waitFor(halves(request).map((part) => inner.submit(part)));

const PLANTED = {
  "an offset cut to 32 bits": [
    "every shape",
    /which should be/,
    layer("write", (inner, request) => inner.submit({ ...request, offset: request.offset >>> 0 }), 2 ** 33),
  ],
  "a read that spills past its buffers": [
    "every shape",
    /changed memory outside its buffers/,
    layer("read", async (inner, request) => {
      await inner.submit(request);
      if (request.buffers.memory.size > request.buffers.length + 4096) request.buffers.memory.writeU8(0, 1);
    }),
  ],
  "zeroes that are not written": ["flat model", /which should be 0/, layer("writeZeroes", () => {})],
  "data reported as a hole": [
    "flat model",
    /zero extent/,
    layer("extents", (_, { runs, length }) => void runs.push({ length, allocated: false, zero: true })),
  ],
  "a read-modify-write without a lock": [
    "flat model",
    /which should be/,
    layer("write", async (inner, { offset, buffers }) => {
      const start = offset - (offset % 4096);
      const blocks = new Uint8Array(Math.ceil((offset + buffers.length) / 4096) * 4096 - start);
      await inner.read(start, blocks);
      buffers.readAt(0, blocks.subarray(offset - start, offset - start + buffers.length));
      await inner.write(start, blocks);
    }),
  ],
  "a read that does not wait for all its parts": [
    "after a failure",
    /had settled/,
    layer("read", inHalves(Promise.all.bind(Promise))),
  ],
  "a write that does not wait for all its parts": [
    "after a failure",
    /a write .* after (their request had settled|it had failed)/,
    layer("write", inHalves(Promise.all.bind(Promise))),
  ],
  "a read that goes on after it has failed": [
    "after a failure",
    /wrote to its buffers after it had settled/,
    layer("read", (inner, request) =>
      inner.submit(request).catch((error) => {
        if (error.code === "DISK_IO") setImmediate(() => request.buffers.fillAt(0, 0));
        throw error;
      }),
    ),
  ],
  "a write that is tried again after it has failed": [
    "after a failure",
    /read its buffers after it had failed|has 165 for byte/,
    (setup) => {
      const medium = ramDisk(SIZE);
      const inner = setup.unreliable(medium);
      const tryLater = (request) => (error) => {
        if (request.kind === "write" && error.code === "DISK_IO") setImmediate(() => medium.submit(request));
        throw error;
      };
      return new Disk(backendOver(inner, { submit: (request) => inner.submit(request).catch(tryLater(request)) }));
    },
    { depth: 1 },
  ],
  "a wait for a bounce buffer while another is held": [
    "deadlock",
    /seems to be deadlocked/,
    layer("flush", async (inner, _, { pool }) => {
      for (const buffer of [await pool.acquire(512), await pool.acquire(512)]) pool.release(buffer);
      await inner.flush();
    }),
    { timeout: 200 },
  ],
  "data that is gone when the disk is opened again": ["opened again", /which should be/, () => ramDisk(SIZE)],
};

const checkNamed = (part, open, options) =>
  diskChecks(open, { reopen: open, ...options }).find(({ name }) => name.includes(part));

test.each(Object.keys(PLANTED))("the suite finds %s", async (fault) => {
  const [part, symptom, open, options] = PLANTED[fault];
  const check = checkNamed(part, open, options);
  await expect(check.run()).rejects.toMatchObject({ code: "CHECK_FAILED", message: expect.stringMatching(symptom) });
});

test("later writes do not hide a late one, whatever the seed", async () => {
  const [part, symptom, open, options] = PLANTED["a write that is tried again after it has failed"];
  for (let seed = 2; seed <= 12; seed++)
    await expect(checkNamed(part, open, { ...options, seed }).run()).rejects.toThrow(symptom);
});

test.each(["read", "write"])("a %s that waits for all its parts passes", async (kind) => {
  await expect(checkNamed("after a failure", layer(kind, inHalves(allParts))).run()).resolves.toBeUndefined();
});

test("a failure names its check and its seed", async () => {
  const check = checkNamed("every shape", () => ramDisk(512), { seed: 9, contents: new Uint8Array(512).fill(1) });
  await expect(check.run()).rejects.toThrow(
    '"moves the right bytes through buffers of every shape" failed with seed 9: ' +
      "a read of 512 bytes at offset 0 into contiguous pages has 0 for byte 0, which should be 1",
  );
});

test("a disk of one sector can be checked", async () => {
  for (const { run } of diskChecks(() => ramDisk(512), { requests: 50 })) await expect(run()).resolves.toBeUndefined();
});

/** A backend on a store with a write cache, which moves each request in two parts. `flaw` is what it gets wrong. */
function cachingStore(flaw, { failsItself = false } = {}) {
  const state = { calls: 0, isFailing: false };
  const ownCall = async (call) => {
    if (state.isFailing && ++state.calls % 7 === 0) throw new Error("the store failed");
    await new Promise(setImmediate);
    call();
  };
  const reopen = ({ unreliableCall }) => {
    const move = ({ kind, offset, buffers, fua }) => {
      const cached = state.cached.subarray(offset, offset + buffers.length);
      if (kind === "read") return buffers.writeAt(0, cached);
      buffers.readAt(0, cached);
      if (fua && flaw !== "fua") state.durable.set(cached, offset);
    };
    return new Disk({
      geometry: { size: SIZE, sectorSize: 512, readOnly: false },
      supports: ["fua"],
      submit(request) {
        if (request.kind === "flush") return flaw === "flush" ? undefined : state.durable.set(state.cached);
        const parts = halves(request).map((part) => (failsItself ? ownCall : unreliableCall)(() => move(part)));
        return flaw === request.kind ? Promise.all(parts) : allParts(parts);
      },
      close() {},
    });
  };
  const open = (setup) => {
    Object.assign(state, { cached: new Uint8Array(SIZE), durable: new Uint8Array(SIZE) });
    return reopen(setup);
  };
  const fail = failsItself ? (isFailing) => void Object.assign(state, { isFailing }) : undefined;
  return [open, { reopen, fail, crash: () => state.cached.set(state.durable), requests: 200 }];
}

test.each([
  ["a flush that does nothing", "flush", "flushed data through a crash", /which should be/],
  ["an ignored FUA", "fua", "FUA through a crash", /which should be/],
  ["Promise.all over a read's parts", "read", "after a failure", /after it had settled/],
  ["Promise.all over a write's parts", "write", "after a failure", /after it had failed|which should be/],
])("in a backend, the suite finds %s", async (_, flaw, part, symptom) => {
  await expect(checkNamed(part, ...cachingStore(flaw)).run()).rejects.toThrow(symptom);
  await checkNamed(part, ...cachingStore("none")).run();
});

test("a store that fails by its own means shows Promise.all too", async () => {
  const run = (flaw) => checkNamed("after a failure", ...cachingStore(flaw, { failsItself: true })).run();
  await expect(run("read")).rejects.toThrow(/after it had settled/);
  await run("none");
});

test("a crash cannot be checked without reopen", () => {
  expect(() => diskChecks(() => ramDisk(512), { crash() {} })).toThrow("crash needs reopen");
});
