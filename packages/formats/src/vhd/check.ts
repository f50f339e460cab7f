import type { Disk } from "@guestio/disk";
import { type CheckReport, ErrorList } from "../check-report.ts";
import { lastSectorOf } from "../detect.ts";
import { ImageFile, viewOf } from "../image-file.ts";
import { SECTOR_SIZE } from "../units.ts";
import { type BlockLayout, dynamicLayout, ENTRY_SIZE, NO_BLOCK, readHeaders } from "./headers.ts";

/** The first sector of each block's bitmap, or `NO_BLOCK`. */
export async function readBlockTable(
  file: ImageFile,
  { tableOffset, tableEntries }: BlockLayout,
): Promise<Uint32Array> {
  const view = viewOf(await file.readBytes(tableOffset, tableEntries * ENTRY_SIZE));
  return new Uint32Array(tableEntries).map((_, index) => view.getUint32(index * ENTRY_SIZE));
}

/** Finds the blocks that overlap something, or reach beyond `end`. */
export function findBadBlocks(layout: BlockLayout, table: Uint32Array, end: number): ErrorList {
  const errors = new ErrorList();
  const reserved = [
    { what: "the footer's copy", offset: 0, length: SECTOR_SIZE },
    { what: "the dynamic header", offset: layout.headerOffset, length: dynamicLayout.size },
    { what: "the block table", offset: layout.tableOffset, length: layout.tableEntries * ENTRY_SIZE },
  ];
  const overlapped = (start: number, length: number) =>
    reserved.filter((other) => other.offset < start + length && start < other.offset + other.length);
  if (overlapped(layout.tableOffset, layout.tableEntries * ENTRY_SIZE).length > 1) {
    errors.add("the block table lies on the dynamic header");
  }
  let previousEnd = 0;
  for (const sector of table.filter((entry) => entry !== NO_BLOCK).sort()) {
    const start = sector * SECTOR_SIZE;
    const length = layout.bitmapSize + layout.blockSize;
    const what = start < previousEnd ? "another block" : overlapped(start, length)[0]?.what;
    if (what) errors.add(`the block at ${start} lies on ${what}`);
    else if (start + length > end)
      errors.add(`the block at ${start} reaches beyond the file's end (was it cut short?)`);
    previousEnd = start + length;
  }
  return errors;
}

/** Checks a VHD's checksums, and that its blocks lie in the file and apart. */
export async function checkVhd(disk: Disk): Promise<CheckReport> {
  const file = ImageFile.on(disk);
  const { blocks, endsInFooter } = await readHeaders(file);
  const end = endsInFooter ? lastSectorOf(file) : file.length;
  const errors = blocks ? findBadBlocks(blocks, await readBlockTable(file, blocks), end) : new ErrorList();
  return { ...errors, leakedClusters: 0, repairedClusters: 0 };
}
