import { roundUp } from "@guestio/disk";
import { invalidArgument } from "@guestio/errors";
import { SECTOR_SIZE } from "./units.ts";

/** Refuses the size for a new image unless it can have exactly that. */
export function checkImageSize(format: string, size: number, most: number): void {
  if (!Number.isSafeInteger(size) || size < 0 || size % SECTOR_SIZE !== 0) {
    const hint = size > 0 && Number.isSafeInteger(size) ? ` (the next is ${roundUp(size, SECTOR_SIZE)})` : "";
    throw invalidArgument(`an image's size must be a multiple of ${SECTOR_SIZE} bytes, not ${size}${hint}`);
  }
  if (size > most) throw invalidArgument(`${format} holds at most ${most} bytes, not ${size}`);
}
