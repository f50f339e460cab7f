import type { Disk } from "@guestio/disk";
import { mostly, noise, plain, upTo } from "@guestio/testing";
import fc from "fast-check";
import { awkwardNumber, bigEndian, kind, littleEndian, type ValueOf } from "../values.ts";
import { unalignedView } from "./exercise.ts";

/** Where the guest has written, before the image is damaged. */
export const writtenOffsets = upTo(4, fc.constantFrom(0, 512, 4096, 65536, 98304, 2 ** 21, 2 ** 21 + 65536), 1);

export async function writeAll(disk: Disk, offsets: readonly number[]): Promise<void> {
  for (const offset of offsets) await disk.write(Math.min(offset, disk.size - 2048), noise(offset, 2048));
  await disk.close();
}

/** What to make of a field. A `pointer` leads to another structure, which is how tables come to overlap. */
export const change = fc.oneof(
  plain({ kind: kind("set"), value: awkwardNumber }),
  plain({ kind: kind("add"), value: fc.constantFrom(1n, -1n, 8n, 512n, -512n, 4096n, -4096n, 65536n, -65536n) }),
  plain({ kind: kind("flip"), bit: fc.oneof(fc.constantFrom(0, 1, 2, 3, 4, 62, 63), fc.nat(63)) }),
  plain({ kind: kind("pointer"), to: fc.nat(9) }),
);

/** Up to three changes, each to one of `fields`. */
export const damagesOf = <Name extends string>(fields: Readonly<Record<Name, unknown>>) =>
  upTo(3, plain({ field: fc.constantFrom(...(Object.keys(fields) as Name[])), change }));

export interface Field {
  readonly offset: number;
  readonly width: number;
  readonly isLittleEndian?: boolean;
}

export async function readField(file: Disk, { offset, width, isLittleEndian }: Field): Promise<bigint> {
  const bytes = Buffer.alloc(8);
  await unalignedView(file).read(offset, bytes.subarray(8 - width));
  if (isLittleEndian) bytes.subarray(8 - width).reverse();
  return bytes.readBigUInt64BE();
}

export async function damage(
  file: Disk,
  field: Field,
  how: ValueOf<typeof change>,
  pointers: readonly bigint[],
): Promise<void> {
  if (field.offset + field.width > file.size) return;
  const old = await readField(file, field);
  let value: bigint;
  if (how.kind === "pointer") value = pointers[how.to % pointers.length] ?? 0n;
  else if (how.kind === "flip") value = old ^ (1n << BigInt(how.bit % (8 * field.width)));
  else value = how.kind === "add" ? old + how.value : how.value;
  await unalignedView(file).write(field.offset, (field.isLittleEndian ? littleEndian : bigEndian)(value, field.width));
}

export const sectorsCut = mostly(fc.constant(0), fc.oneof(fc.nat(2), fc.nat(40), fc.nat(9000)));

/** In sectors from the end. */
export const cutShort = (file: Disk, sectors: number): Promise<void> =>
  file.resize(Math.max(0, file.size - 512 * sectors));
