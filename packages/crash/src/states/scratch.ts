import { backendOver, Disk, extentsFrom, follow, forward, pushRun } from "@guestio/disk";
import { fileOverlay, overlay, slice } from "@guestio/layers";

/** This size is beyond the reach of any log, and a multiple of every sector size. */
export const ENDLESS = 2 ** 52;
/** A file system limits the length even of a sparse file. */
const ROOM_IN_FILE = 2 ** 36;

/** A read-only view of `base` with zeroes after its end, as a log may grow the disk. It leaves `base` open. */
export function endless(base: Disk): Disk {
  const { size } = base;
  return new Disk(
    backendOver(base, {
      keepOpen: true,
      supports: ["extents"],
      geometry: () => ({ size: ENDLESS, readOnly: true }),
      async submit(request) {
        if (request.kind === "extents") {
          if (request.offset < size) return extentsFrom(base, request, Math.min(request.length, size - request.offset));
          pushRun(request, { length: request.length, allocated: false, zero: true });
        } else if (request.kind === "read") {
          const { offset, buffers } = request;
          const inside = Math.max(0, Math.min(buffers.length, size - offset));
          if (inside < buffers.length) buffers.fillAt(inside, 0, buffers.length - inside);
          if (inside > 0) await base.read(offset, buffers.subrange(0, inside));
        }
      },
    }),
  );
}

/** Shows the start of `room`, and can be resized within it. Nothing in it is worth a flush. */
function resizable(room: Disk, initialSize: number): Disk {
  let size = initialSize;
  async function resize(wanted: number): Promise<void> {
    if (wanted !== size) await room.writeZeroes(Math.min(size, wanted), Math.abs(size - wanted));
    size = wanted;
  }
  return new Disk(
    backendOver(room, {
      supports: ["discard", "writeZeroes", "extents", "resize"],
      geometry: () => ({ size }),
      start(request, completion) {
        if (request.kind === "flush") completion.resolve();
        else if (request.kind === "resize") follow(resize(request.size), completion);
        else forward(room, request, completion);
      },
    }),
  );
}

/** A writable copy of the start of an endless disk, which it closes. Its changes are in RAM, or in a file at `path`. */
export async function scratchCopy(content: Disk, size: number, path?: string): Promise<Disk> {
  if (path === undefined) return resizable(overlay(content), size);
  return resizable(await fileOverlay(slice(content, { size: size + ROOM_IN_FILE }), { path }), size);
}
