import { type Disk, roundDown } from "@guestio/disk";
import { expectBytes, violation } from "@guestio/testing";
import { attempt } from "./exercise.ts";

const MAX_READ = 2 ** 18;

export interface Expectation {
  /** What the image was made to hold. */
  readonly contents: Uint8Array;
  /** An image that was only cut short may fail, but must not give other bytes. */
  readonly state: "intact" | "cut" | "damaged";
}

export const stateOf = (damages: number, sectorsCut: number): Expectation["state"] =>
  damages > 0 ? "damaged" : sectorsCut > 0 ? "cut" : "intact";

/** Reads an image that cannot be written. Whatever it holds, its reads must agree with each other and its extents. */
export async function exerciseReadOnly(opening: Promise<Disk>, { contents, state }: Expectation): Promise<void> {
  const settle = async <Result>(what: string, pending: Promise<Result>) =>
    state === "intact" ? { result: await pending } : attempt(what, pending);
  const disk = (await settle("opening it", opening))?.result;
  if (!disk) return;
  if (state !== "damaged" && disk.size !== contents.length) throw violation(`its size is ${disk.size}`);
  const read = async (offset: number, length: number) => {
    const bytes = new Uint8Array(length).fill(0xa5);
    return (await settle("a read", disk.read(offset, bytes))) && bytes;
  };
  const length = Math.min(disk.size, MAX_READ);
  for (const start of new Set([0, disk.size - length])) {
    const whole = await read(start, length);
    const reference = state === "damaged" ? whole : contents.subarray(start, start + length);
    if (whole && reference) expectBytes(`the data at ${start}`, whole, reference);
    const step = Math.max(512, roundDown(length / 7, 512));
    for (let at = 0; at < length; at += step) {
      const part = await read(start + at, Math.min(step, length - at));
      if (part && reference) expectBytes(`the data at ${start + at}`, part, reference.subarray(at, at + step));
    }
    for (const extent of (await settle("mapping it", disk.extents(start, length)))?.result ?? []) {
      const bytes = reference?.subarray(extent.offset - start, extent.offset - start + extent.length);
      if (extent.zero && bytes) expectBytes(`the hole at ${extent.offset}`, bytes, new Uint8Array(extent.length));
    }
  }
  await disk.close();
}
