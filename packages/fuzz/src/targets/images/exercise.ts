import { type Disk, ramDisk, roundDown, withSectorSize } from "@guestio/disk";
import type { CheckReport } from "@guestio/formats";
import { readOnlyView } from "@guestio/layers";
import { expectBytes, expectError, expectSame, noise } from "@guestio/testing";

export interface Format {
  /** It must leave `file` open. */
  open(file: Disk): Promise<Disk>;
  check(file: Disk): Promise<CheckReport>;
  describe(file: Disk): Promise<unknown>;
}

const REFUSALS = ["DISK_CORRUPT", "DISK_UNSUPPORTED", "DISK_OPEN_FAILED", "DISK_NO_SPACE"];
const PROBE_LENGTH = 6144;

/** Gives undefined if `pending` is refused in one of the ways that a bad image may be. */
export async function attempt<Result>(what: string, pending: Promise<Result>): Promise<{ result: Result } | undefined> {
  try {
    return { result: await pending };
  } catch (error) {
    expectError(what, error, REFUSALS);
    return undefined;
  }
}

/** Any byte of a file, without regard to sectors. */
export const unalignedView = (file: Disk): Disk => withSectorSize(file, 1, { keepOpen: true });

export async function fileOf(bytes: Uint8Array): Promise<Disk> {
  const file = ramDisk(Math.ceil(bytes.length / 512) * 512);
  await unalignedView(file).write(0, bytes);
  return file;
}

function probesOf({ size }: Disk, offsets: readonly number[]) {
  const length = Math.min(size, PROBE_LENGTH);
  return [...offsets, size / 2, size].map((offset) => ({
    offset: roundDown(Math.min(offset, size - length), 512),
    length,
  }));
}

async function readAll(disk: Disk, probes: readonly { offset: number; length: number }[]) {
  const found: (Uint8Array | undefined)[] = [];
  for (const { offset, length } of probes) {
    const bytes = new Uint8Array(length);
    found.push((await attempt("a read", disk.read(offset, bytes))) && bytes);
  }
  return found;
}

/** Changes the first half of each probe. Gives what each should then hold, if all went well. */
async function change(disk: Disk, probes: ReturnType<typeof probesOf>) {
  const expected = await readAll(disk, probes);
  let isKnown = true;
  for (const [index, probe] of probes.entries()) {
    const length = roundDown(probe.length / 2, 512);
    const bytes = index % 3 === 2 ? new Uint8Array(length) : noise(index, length);
    const pending = index % 3 === 2 ? disk.writeZeroes(probe.offset, length) : disk.write(probe.offset, bytes);
    if (!(await attempt("a write", pending))) isKnown = false;
    for (const [other, { offset }] of probes.entries()) {
      const shift = probe.offset - offset;
      if (shift <= -length || shift >= probe.length) continue;
      expected[other]?.set(bytes.subarray(Math.max(0, -shift), probe.length - shift), Math.max(0, shift));
    }
  }
  return isKnown ? expected : undefined;
}

/**
 * Reads and writes around `offsets` in an image that may hold anything. It may be refused. But if its check finds
 * nothing wrong, it must keep what is written, lose nothing else, and still pass its check.
 */
export async function exerciseImage(format: Format, file: Disk, offsets: readonly number[]): Promise<void> {
  const readOnly = readOnlyView(file);
  await attempt("describing it", format.describe(readOnly));
  const isSound = (await attempt("a check", format.check(readOnly)))?.result.errorCount === 0;
  const viewed = (await attempt("opening it to read", format.open(readOnly)))?.result;
  if (!viewed) return;
  const probes = probesOf(viewed, offsets);
  await readAll(viewed, probes);
  await attempt("mapping it", viewed.extents(0, Math.min(viewed.size, 2 ** 33), { limit: 20 }));
  await viewed.close();

  const disk = (await attempt("opening it to write", format.open(file)))?.result;
  if (!disk) return;
  const expected = await change(disk, probes);
  if (!isSound) await attempt("a discard", disk.discard(0, Math.min(disk.size, 2 ** 18)));
  const isClosed = await attempt(
    "closing it",
    disk.flush().finally(() => disk.close()),
  );
  if (!isSound || !isClosed) return;
  readOnly.refreshSize();
  expectSame("what a check finds in a sound image after writes", (await format.check(readOnly)).errors, []);
  const again = await format.open(readOnly);
  for (const [index, found] of (await readAll(again, probes)).entries()) {
    const bytes = expected?.[index];
    if (bytes) expectBytes(`the data at ${probes[index]?.offset}`, found ?? new Uint8Array(), bytes);
  }
  await again.close();
}
