import { setTimeout } from "node:timers/promises";
import { allParts, type Disk, DiskError, type DiskErrorCode } from "@guestio/disk";
import { messageOf } from "@guestio/errors";
import { PAGE_SIZE, RequestBuffers } from "@guestio/guestmem";
import { violation } from "./failure.ts";
import { GUARD } from "./guarded-memory.ts";
import type { ModelledDisk } from "./modelled-disk.ts";
import { SHAPES } from "./shapes.ts";
import { ignoreDiskError, Traffic } from "./traffic.ts";
import type { Unreliable } from "./unreliable.ts";
import { Window } from "./window.ts";

export interface Trial {
  readonly modelled: ModelledDisk;
  readonly unreliable: Unreliable;
  readonly requests: number;
  readonly depth: number;
  readonly crash: (() => void | Promise<void>) | undefined;
  readonly reopen: (() => Disk | Promise<Disk>) | undefined;
}

export interface Check {
  readonly name: string;
  readonly bounceBudget?: number;
  readonly needs?: "reopen" | "crash";
  run(trial: Trial): Promise<void>;
}

/** The disk is read after each, as further writes would cover what a late one has left. */
const FAILING_ROUNDS = 8;

async function expectRefusal(what: string, code: DiskErrorCode, pending: Promise<unknown>): Promise<void> {
  const outcome = await pending.then(
    () => "succeeded",
    (error) => (error instanceof DiskError && error.code === code ? undefined : `failed with "${messageOf(error)}"`),
  );
  if (outcome) throw violation(`${what} ${outcome}, and should fail with ${code}`);
}

async function everyShape({ modelled }: Trial): Promise<void> {
  const { sectorSize, readOnly } = modelled.disk;
  await modelled.verify();
  for (const [index, shape] of SHAPES.entries()) {
    const { start, end } = modelled.windows.at(-(index % modelled.windows.length)) as Window;
    for (const length of [sectorSize, modelled.longestRequest]) {
      for (const offset of [start, end - length]) {
        if (!readOnly) await modelled.write({ offset, length }, shape);
        await modelled.read({ offset, length }, shape);
      }
    }
  }
  await modelled.verify();
}

async function badRequests({ modelled }: Trial): Promise<void> {
  const { disk } = modelled;
  const { size, sectorSize } = disk;
  const two = new Uint8Array(2 * sectorSize).fill(1);
  const one = two.subarray(sectorSize);
  await expectRefusal("a read across the end", "DISK_OUT_OF_RANGE", disk.read(size - sectorSize, two));
  await expectRefusal(
    "a read into buffers that are not writable",
    "DISK_BAD_BUFFERS",
    disk.read(0, RequestBuffers.of(one)),
  );
  if (sectorSize > 1)
    await expectRefusal("a read of part of a sector", "DISK_MISALIGNED", disk.read(0, one.subarray(1)));
  if (disk.readOnly) await expectRefusal("a write to a read-only disk", "DISK_READ_ONLY", disk.write(0, one));
  else await expectRefusal("a write across the end", "DISK_OUT_OF_RANGE", disk.write(size - sectorSize, two));
  await modelled.verify();
}

async function randomRequests({ modelled, requests, depth }: Trial): Promise<void> {
  await new Traffic(modelled).run({ requests, depth });
  await modelled.verify();
}

/** Overlapping writes have no order, but once they are over each byte is from one of them, and stays so. */
async function overlappingWrites({ modelled, depth }: Trial): Promise<void> {
  const { disk, random } = modelled;
  const traffic = new Traffic(modelled);
  for (let round = 0; round < 8 && !disk.readOnly; round++) {
    const { offset, length } = traffic.range();
    const sectors = length / disk.sectorSize;
    const writes = Array.from({ length: Math.min(depth, 6) }, (_, index) => {
      const from = index === 0 ? 0 : random.below(sectors);
      const count = index === 0 ? sectors : 1 + random.below(sectors - from);
      return { at: from * disk.sectorSize, bytes: modelled.noise(count * disk.sectorSize) };
    });
    await allParts(writes.toReversed().map(({ at, bytes }) => disk.write(offset + at, bytes)));
    const found = new Uint8Array(length);
    await disk.read(offset, found);
    const stray = found.findIndex(
      (byte, index) => !writes.some(({ at, bytes }) => index >= at && bytes[index - at] === byte),
    );
    if (stray >= 0) throw violation(`byte ${offset + stray} is from none of the writes that overlapped there`);
    modelled.windowAt(offset).set(offset, found);
  }
  await disk.flush();
  await modelled.verify();
}

async function holesInMemory({ modelled, requests, depth }: Trial): Promise<void> {
  const range = { offset: 0, length: modelled.longestRequest };
  await expectRefusal(
    "a read into a hole in memory",
    "DISK_BAD_BUFFERS",
    modelled.read(range, "pages that end in a hole"),
  );
  if (!modelled.disk.readOnly) {
    const write = modelled.write(range, "pages that end in a hole");
    await expectRefusal("a write from a hole in memory", "DISK_BAD_BUFFERS", write);
    await modelled.write(range, "contiguous pages");
  }
  await new Traffic(modelled).run({ requests: Math.ceil(requests / 4), depth });
}

async function failuresBelow({ modelled, unreliable, requests, depth }: Trial): Promise<void> {
  await unreliable.setFailing(true);
  await new Traffic(modelled).run({ requests: Math.ceil(requests / FAILING_ROUNDS), depth, mayFail: true });
}

async function failures(trial: Trial): Promise<void> {
  await expectNothingLate(trial, holesInMemory(trial));
  for (let round = 0; round < FAILING_ROUNDS && trial.unreliable.isInUse; round++) {
    await expectNothingLate(trial, failuresBelow(trial));
  }
}

async function expectNothingLate({ modelled, unreliable }: Trial, traffic: Promise<void>): Promise<void> {
  // A late part is reported in place of the wrong data that it causes.
  await traffic.finally(() => unreliable.drain().finally(() => unreliable.setFailing(false)));
  await setTimeout(10);
  modelled.checkMemoryUntouched();
  // A disk may refuse all work after a failure below it, but it may not give wrong data.
  await checkSurvivors(modelled).catch(unreliable.hasFailed ? ignoreDiskError : (error) => Promise.reject(error));
}

/** Buffers are filled with the guard as a write settles, so the guard on the disk was taken from them too late. */
async function checkSurvivors(modelled: ModelledDisk): Promise<void> {
  const guard = Buffer.alloc(64, GUARD);
  for (const range of modelled.allRanges()) {
    const { buffer } = await modelled.read(range, "contiguous pages");
    const at = Buffer.from(buffer).indexOf(guard);
    if (at >= 0 && modelled.windowAt(range.offset).isUndefinedAt(range.offset + at)) {
      throw violation(`a write to offset ${range.offset + at} read its buffers after it had failed`);
    }
  }
}

async function growing({ modelled, requests, depth }: Trial): Promise<void> {
  const { disk } = modelled;
  if (disk.readOnly || !disk.supports("resize")) {
    const code = disk.readOnly ? "DISK_READ_ONLY" : "DISK_UNSUPPORTED";
    return expectRefusal("a resize", code, disk.resize(disk.size + disk.sectorSize));
  }
  await new Traffic(modelled).run({ requests: Math.ceil(requests / 8), depth });
  const [oldSize, added] = [disk.size, modelled.longestRequest];
  await disk.resize(oldSize + added);
  if (disk.size !== oldSize + added) throw violation(`the size is ${disk.size} after a resize to ${oldSize + added}`);
  modelled.windows.push(new Window(oldSize, new Uint8Array(added), disk.sectorSize));
  await modelled.verify();
  await modelled.write({ offset: oldSize, length: added }, "scattered pages");
  await modelled.verify();
}

async function closing({ modelled }: Trial): Promise<void> {
  const { disk } = modelled;
  const ranges = [...modelled.allRanges()].slice(0, 4);
  const inFlight = ranges.map((range) => modelled[disk.readOnly ? "read" : "write"](range, "unaligned pages"));
  await allParts([...inFlight, disk.close(), disk.close()]);
  await expectRefusal("a read after close", "DISK_CLOSED", disk.read(0, new Uint8Array(disk.sectorSize)));
  modelled.checkMemoryUntouched();
}

async function reopening({ modelled, requests, depth, reopen }: Trial): Promise<void> {
  for (let round = 0; round < 2 && reopen; round++) {
    await new Traffic(modelled).run({ requests: Math.ceil(requests / 4), depth });
    await modelled.disk.flush();
    await modelled.disk.close();
    const { size } = modelled.disk;
    modelled.disk = await reopen();
    if (modelled.disk.size !== size)
      throw violation(`the size was ${size}, and is ${modelled.disk.size} when reopened`);
    await modelled.verify();
  }
}

async function crashAndVerify({ modelled, crash, reopen }: Trial): Promise<void> {
  await crash?.();
  await modelled.disk.close().catch(ignoreDiskError);
  modelled.disk = (await reopen?.()) ?? modelled.disk;
  await modelled.verify();
}

async function crashAfterFlush(trial: Trial): Promise<void> {
  const { modelled, requests, depth } = trial;
  for (let round = 0; round < 2 && !modelled.disk.readOnly; round++) {
    const traffic = new Traffic(modelled);
    await traffic.run({ requests: Math.ceil(requests / 8), depth });
    // The traffic has flushes of its own, so these writes are the ones that only the last flush covers.
    for (let count = 0; count < 8; count++) await modelled.write(traffic.range(), traffic.shape());
    await modelled.disk.flush();
    await crashAndVerify(trial);
  }
}

/** Each kind has its own crash, as a flush that stands in for the FUA of one would cover the other. */
async function crashAfterFua(trial: Trial): Promise<void> {
  const { modelled } = trial;
  if (modelled.disk.readOnly) return;
  const traffic = new Traffic(modelled);
  const ranges = Array.from({ length: 8 }, () => traffic.range());
  await modelled.disk.flush();
  for (const range of ranges) await modelled.write(range, traffic.shape(), { fua: true });
  await crashAndVerify(trial);
  for (const range of ranges) await modelled.writeZeroes(range, { fua: true });
  await crashAndVerify(trial);
}

export const CHECKS: readonly Check[] = [
  { name: "moves the right bytes through buffers of every shape", run: everyShape },
  { name: "refuses bad requests, and is unchanged by them", run: badRequests },
  { name: "agrees with a flat model under random concurrent requests", run: randomRequests },
  { name: "settles overlapping writes for good", run: overlappingWrites },
  { name: "leaves buffers alone after a failure", run: failures },
  {
    name: "does not deadlock with one-page bounce pools",
    bounceBudget: PAGE_SIZE,
    run: (trial) => randomRequests({ ...trial, requests: Math.ceil(trial.requests / 4) }),
  },
  { name: "grows with zeroes, or refuses to", run: growing },
  { name: "finishes the requests in flight before it closes", run: closing },
  { name: "keeps flushed data when it is opened again", needs: "reopen", run: reopening },
  { name: "keeps flushed data through a crash", needs: "crash", run: crashAfterFlush },
  { name: "keeps data written with FUA through a crash", needs: "crash", run: crashAfterFua },
];
