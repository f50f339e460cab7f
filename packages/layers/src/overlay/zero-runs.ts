import type { Disk } from "@guestio/disk";

const READ_SIZE = 2 ** 20;

/** The runs of sectors from byte `start` to `end` that read as zeroes, in order. It reads only what is no hole. */
export async function* zeroRunsOf(
  disk: Disk,
  start: number,
  end: number,
): AsyncIterable<{ start: number; end: number }> {
  const zeroes = Buffer.alloc(disk.sectorSize);
  for (let offset = start; offset < end; ) {
    for (const extent of await disk.extents(offset, end - offset, { limit: 1 })) {
      const extentEnd = offset + extent.length;
      if (extent.zero) yield { start: offset, end: extentEnd };
      for (; offset < extentEnd && !extent.zero; offset += READ_SIZE) {
        const bytes = new Uint8Array(Math.min(READ_SIZE, extentEnd - offset));
        await disk.read(offset, bytes);
        for (let at = 0; at < bytes.length; at += zeroes.length) {
          const sectorEnd = at + zeroes.length;
          if (zeroes.compare(bytes, at, sectorEnd) === 0) yield { start: offset + at, end: offset + sectorEnd };
        }
      }
      offset = extentEnd;
    }
  }
}
