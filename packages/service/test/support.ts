import { deepStrictEqual } from "node:assert";
import { join } from "node:path";
import { seededRandom } from "@guestio/disk";
import { checkImage } from "@guestio/image";
import { openNbd } from "@guestio/nbd";
import { createDisk, openDisk } from "@guestio/source";
import { expect, onTestFinished } from "vitest";
import { scratchFolder } from "../../../test/support/scratch.ts";
import { startService } from "../src/index.ts";

export const MIB = 2 ** 20;
export const BLOCK = 4096;

export async function contentOf(source, options = {}) {
  await using disk = await openDisk(source, { readOnly: true, trustBacking: true, ...options });
  const bytes = Buffer.alloc(disk.size);
  await disk.read(0, bytes);
  return bytes;
}

export async function expectImage(path, expected, options) {
  expect((await contentOf(path, options)).equals(expected), `${path} holds what it should`).toBe(true);
  if (path.endsWith(".qcow2")) expect((await checkImage(path)).errors).toEqual([]);
}

/** A folder with an image in it, whose first half has data, and the means to serve it in this process. */
export async function site(name = "disk.qcow2", size = 8 * MIB) {
  const folder = scratchFolder();
  const at = (file) => join(folder, file);
  const first = Buffer.alloc(size).fill("first", 0, size / 2);
  await using disk = await createDisk(at(name), size);
  await disk.write(0, first.subarray(0, size / 2));
  await disk.flush();
  const log = [];
  async function serve(settings = {}, options = {}) {
    const disks = { vm: { source: at(name), nbd: at("nbd.sock"), ...settings } };
    const service = await startService({ disks, log: (line) => log.push(line), ...options });
    onTestFinished(() => service.close().catch(() => {}));
    const client = await openNbd((await service.status()).disks[0].exports[0].address, { reconnect: 0 });
    onTestFinished(() => client.close());
    return { service, client };
  }
  return { folder, at, first, log, serve };
}

/**
 * Changes a disk from several lanes, each in blocks of its own and one change at a time. It notes when each change was
 * sent and answered, on a clock that counts events, so it knows what the disk may have held at any instant.
 */
export class Writer {
  time = 0;
  changes = 0;
  readonly #first;
  /** For each block, its changes in order. A fill of 0 is a zeroing. */
  readonly #history = new Map();
  #lanes = [];
  #isStopping = false;

  constructor(first) {
    this.#first = first;
  }

  start(disk, { seed = 1, lanes = 4, span = this.#first.length } = {}) {
    const laneBlocks = span / BLOCK / lanes;
    this.#isStopping = false;
    this.#lanes = Array.from({ length: lanes }, async (_, lane) => {
      const random = seededRandom(seed * 100 + lane);
      while (!this.#isStopping) {
        const count = 1 + random.below(random.chance(0.05) ? Math.min(100, laneBlocks) : 3);
        const block = lane * laneBlocks + random.below(laneBlocks - count + 1);
        const change = { fill: random.chance(0.15) ? 0 : ++this.changes, sent: ++this.time, answered: Infinity };
        for (let at = block; at < block + count; at++)
          this.#history.set(at, [...(this.#history.get(at) ?? []), change]);
        const [offset, length] = [block * BLOCK, count * BLOCK];
        await (change.fill ? disk.write(offset, filled(change.fill, length)) : disk.writeZeroes(offset, length));
        change.answered = ++this.time;
        if (random.chance(0.01)) await disk.flush();
      }
    });
    for (const lane of this.#lanes) lane.catch(() => {});
    return this;
  }

  async stop() {
    this.#isStopping = true;
    await Promise.all(this.#lanes);
  }

  /** Resolves after some more writes. It rejects if one has failed. */
  async progress(count = 30) {
    const goal = this.changes + count;
    await Promise.race([
      ...this.#lanes,
      expect.poll(() => this.changes >= goal, { timeout: 60_000, interval: 2 }).toBe(true),
    ]);
  }

  /** Checks that `bytes` are the disk at one single instant between two readings of `time`. */
  expectInstant(bytes, from, to) {
    let [earliest, latest] = [from, to + 1];
    for (let block = 0; block < this.#first.length / BLOCK; block++) {
      const found = bytes.subarray(block * BLOCK, (block + 1) * BLOCK);
      const original = this.#first.subarray(block * BLOCK, (block + 1) * BLOCK);
      const states = [{ sent: 0, answered: 0 }, ...(this.#history.get(block) ?? [])];
      // A state can be seen from the sending of its change until the answer to the next.
      const spans = states
        .map((state, index) => ({ state, start: state.sent, end: states[index + 1]?.answered ?? Infinity }))
        .filter(({ start, end }) => start < latest && end > earliest)
        .filter(({ state }) => found.equals(state.fill === undefined ? original : filled(state.fill, BLOCK)));
      if (spans.length === 0)
        throw new Error(`block ${block} is not what it was at any time from ${earliest} to ${latest}`);
      [earliest, latest] = [Math.max(earliest, spans[0].start), Math.min(latest, spans.at(-1).end)];
    }
    const added = bytes.subarray(this.#first.length);
    deepStrictEqual(added.equals(Buffer.alloc(added.length)), true);
  }

  expectLatest(bytes) {
    this.expectInstant(bytes, this.time, this.time);
  }
}

const filled = (fill, length) => Buffer.alloc(length, Buffer.from(Uint32Array.of(fill).buffer));
