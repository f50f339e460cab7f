import { checkLayer, checkNumbers, type Disk, DiskError, type LayerOptions } from "@guestio/disk";
import { slice } from "../slice.ts";
import { readGpt } from "./gpt.ts";
import { readMbr } from "./mbr.ts";
import { badTable } from "./table.ts";

export interface PartitionOptions extends LayerOptions {
  /** As Linux counts: from 1, and the logical partitions of an MBR from 5. */
  readonly number: number;
}

const MAX_LISTED = 16;

/** Shows one partition of an MBR or a GPT as a disk. */
export async function partition(inner: Disk, options: PartitionOptions): Promise<Disk> {
  checkLayer("partition", inner, options, ["number"]);
  const { number = Number.NaN, keepOpen } = options;
  checkNumbers("partition", "a whole number from 1 on", { number });
  const mbr = await readMbr(inner);
  if (!mbr) throw new DiskError("DISK_OPEN_FAILED", `${inner.name}: it has no partition table, neither MBR nor GPT`);
  const partitions = mbr === "gpt" ? await readGpt(inner) : mbr;
  const found = partitions.find((candidate) => candidate.number === number);
  if (!found) {
    const numbers = partitions.slice(0, MAX_LISTED).map((other) => other.number);
    const listed = `${numbers.join(", ") || "none"}${partitions.length > MAX_LISTED ? " and more" : ""}`;
    throw new DiskError(
      "DISK_OPEN_FAILED",
      `${inner.name}: it has no partition ${number} with data (it has ${listed})`,
    );
  }
  const { start, size } = found;
  if (start + size > inner.size) {
    throw badTable(inner, `partition ${number} ends at byte ${start + size}, but the disk has ${inner.size}`);
  }
  return slice(inner, { start, size, keepOpen });
}
