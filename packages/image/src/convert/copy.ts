import { allParts, dataRunsOf, eachInFlight } from "@guestio/disk";
import { BounceBuffer, type RequestBuffers } from "@guestio/guestmem";
import { PART_SIZE, PARTS_IN_FLIGHT, type Range } from "../parts.ts";
import type { TaskOptions } from "../task.ts";

/** What is copied from: a disk, or a stream of bytes. */
export interface Input extends AsyncDisposable {
  readonly name: string;
  /** In whole sectors. A stream knows it only once it has ended. */
  readonly size: number | undefined;
  /** What may hold data, ascending, and starting at multiples of `unit`. */
  parts(unit: number): AsyncIterable<Range>;
  /** Called for each part, in order. It gives the number of bytes, which is less than asked only at a stream's end. */
  read(offset: number, into: RequestBuffers): Promise<number>;
  /** How far the work is, when the copy has come to `offset`. */
  progressAt(offset: number): [done: number, total: number | undefined];
}

/** What is copied to. All that it is not given is zeroes. */
export interface Output {
  /** Aligned blocks of this size are left out if they are all zeroes. A power of two, up to 2 MiB. */
  readonly holeSize: number;
  /** Called in ascending order, but without waiting for earlier calls. Both views are of the same bytes. */
  write(offset: number, bytes: Uint8Array, buffers: RequestBuffers): Promise<void>;
  finish(size: number): Promise<void>;
}

/** Reads parts side by side, and hands over those bytes that are not zeroes. It does not finish the output. */
export async function copyData(input: Input, output: Output, { onProgress, signal }: TaskOptions): Promise<void> {
  const bounces: BounceBuffer[] = [];
  /** Resolves when the writes of all earlier parts have started. After a failure it rejects, so none follows a gap. */
  let handedOver: Promise<unknown> = Promise.resolve();
  let furthest = 0;

  async function copyPart({ offset, length }: Range, slot: number): Promise<void> {
    signal?.throwIfAborted();
    bounces[slot] ??= new BounceBuffer(PART_SIZE);
    const { bytes, buffers } = bounces[slot];
    const reading = input.read(offset, buffers.subrange(0, length));
    const write = (run: Range) =>
      output.write(
        offset + run.offset,
        bytes.subarray(run.offset, run.offset + run.length),
        buffers.subrange(run.offset, run.length),
      );
    const writes = allParts([handedOver, reading]).then(async () =>
      dataRunsOf(bytes.subarray(0, await reading), output.holeSize).map(write),
    );
    handedOver = writes;
    await allParts(await writes);
    furthest = Math.max(furthest, offset + (await reading));
    onProgress?.(...input.progressAt(furthest));
  }
  onProgress?.(...input.progressAt(0));
  await eachInFlight(input.parts(output.holeSize), copyPart, PARTS_IN_FLIGHT);
  onProgress?.(...input.progressAt(input.size ?? furthest));
}
