// The commands that read, write and verify blocks.
import { forward } from "@guestio/disk";
import type { RequestBuffers } from "@guestio/guestmem";
import { countOf, hasSixBytes, readBlocks, transferOffset } from "../blocks.ts";
import { invalidField, Senses } from "../sense.ts";
import type { Task } from "../task.ts";
import type { BlockDevice } from "./block-device.ts";

const FUA = 0x08;
const ByteCheck = { none: 0, all: 1, oneBlock: 3 } as const;

const hasFua = (task: Task) => (task.flags & FUA) !== 0 && !hasSixBytes(task);
const byteCheckOf = (task: Task) => (task.flags >> 1) & 3;

/** SBC-3, section 4.12. */
export function checkWritable({ medium }: BlockDevice): void {
  if (medium.disk.readOnly) throw Senses.writeProtected;
}

/** SBC-3, section 5.11. */
export function read(unit: BlockDevice, task: Task): void {
  const count = countOf(task);
  const offset = transferOffset(unit.medium, task, count);
  if (hasFua(task) && unit.cache.isOn && count > 0) readFromMedium(unit, task, offset, count);
  else readBlocks(unit.medium, task, offset, count);
}

/** With FUA, what the cache holds goes to the medium first. */
function readFromMedium({ medium, cache }: BlockDevice, task: Task, offset: number, count: number): void {
  const request = task.record.read(offset, task.takeDataIn(count * medium.blockSize));
  cache.flushFor(task).then(
    () => forward(medium.disk, request, task),
    (error) => task.reject(error),
  );
}

/** SBC-3, section 5.33. */
export function write(unit: BlockDevice, task: Task): void {
  const { medium, cache } = unit;
  checkWritable(unit);
  const count = countOf(task);
  const offset = transferOffset(medium, task, count);
  if (count === 0) {
    task.resolve();
    return;
  }
  const buffers = task.takeDataOut(count * medium.blockSize);
  forward(medium.disk, task.record.write(offset, buffers, cache.admit(task) || hasFua(task)), task);
}

/** Throws at the first byte of `stored` that is not that of `expected`, which starts again where it ends. */
function compare(stored: Uint8Array, position: number, expected: RequestBuffers): void {
  const wanted = Buffer.allocUnsafe(Math.min(stored.length, expected.length - (position % expected.length)));
  expected.readAt(position % expected.length, wanted);
  for (let at = 0; at < stored.length; at += wanted.length) {
    const part = stored.subarray(at, at + wanted.length);
    if (wanted.equals(part)) continue;
    // SBC-3, section 5.29: the INFORMATION field has the offset of that byte.
    const information = position + at + part.findIndex((byte, index) => byte !== wanted[index]);
    throw Senses.miscompareDuringVerify.with({ information });
  }
}

function readAndCompare(unit: BlockDevice, offset: number, length: number, expected?: RequestBuffers): Promise<void> {
  return unit.withBuffer(length, async ({ buffers, bytes }) => {
    for (let done = 0; done < length; done += buffers.length) {
      const part = Math.min(buffers.length, length - done);
      await unit.medium.disk.read(offset + done, buffers.subrange(0, part));
      if (expected) compare(bytes.subarray(0, part), done, expected);
    }
  });
}

/** SBC-3, section 5.29. The blocks are really read, so a bad one is found. */
export async function verify(unit: BlockDevice, task: Task): Promise<void> {
  const { medium, cache } = unit;
  const check = byteCheckOf(task);
  if (!Object.values<number>(ByteCheck).includes(check)) throw invalidField(1);
  const count = countOf(task);
  const offset = transferOffset(medium, task, count);
  if (count === 0) return;
  const length = count * medium.blockSize;
  const expected =
    check === ByteCheck.none ? undefined : task.takeDataOut(check === ByteCheck.all ? length : medium.blockSize);
  // It is the medium that is verified, so that has to be up to date.
  if (cache.isOn) await cache.flushFor(task);
  await readAndCompare(unit, offset, length, expected);
}

/** SBC-3, section 5.37. */
export async function writeAndVerify(unit: BlockDevice, task: Task): Promise<void> {
  const { medium } = unit;
  if (byteCheckOf(task) > ByteCheck.all) throw invalidField(1);
  checkWritable(unit);
  const count = countOf(task);
  const offset = transferOffset(medium, task, count);
  if (count === 0) return;
  const data = task.takeDataOut(count * medium.blockSize);
  task.activity = "write";
  await medium.disk.write(offset, data, { fua: true });
  task.activity = "read";
  await readAndCompare(unit, offset, data.length, byteCheckOf(task) === ByteCheck.all ? data : undefined);
}
