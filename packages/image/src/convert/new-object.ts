import { Disk, DiskError, type WriteRequest } from "@guestio/disk";
import { messageOf } from "@guestio/errors";
import { s3Upload, type Upload } from "@guestio/remote";
import { SECTOR_SIZE } from "../parts.ts";
import { tidyAfterAbort } from "../task.ts";
import type { NewFileOptions } from "./new-file.ts";

/** An upload as an empty file that can only be written: at its end, one write after the other, and in its header. */
function draftOf(upload: Upload): Disk {
  const geometry = { size: 0, sectorSize: SECTOR_SIZE, readOnly: false };
  const outOfOrder = () => new DiskError("DISK_UNSUPPORTED", `${upload.name}: an object is written from front to back`);

  async function write({ offset, buffers }: WriteRequest): Promise<void> {
    const end = offset + buffers.length;
    if (offset === upload.length) await upload.append(buffers.length, (piece, done) => buffers.readAt(done, piece));
    else if (end <= upload.head.length) buffers.readAt(0, upload.head.subarray(offset, end));
    else throw outOfOrder();
  }

  return new Disk({
    name: upload.name,
    geometry,
    supports: ["resize"],
    async submit(request) {
      if (request.kind === "write") await write(request);
      else if (request.kind === "resize") geometry.size = request.size;
      else if (request.kind !== "flush") throw outOfOrder();
    },
    close() {},
  });
}

/**
 * Has `fill` write an object in S3, of about `expectedLength` bytes at most. It appears only once it is complete.
 * An abort removes its parts without waiting for a source that hangs.
 */
export async function writeNewObject<Result>(
  url: string,
  expectedLength: number | undefined,
  { force = false, signal, onNote }: NewFileOptions,
  fill: (draft: Disk) => Promise<Result>,
): Promise<Result> {
  const upload = await s3Upload(url, { replace: force, expectedLength });
  const removeAtOnce = () => {
    const removal = upload.abort().catch((error) => onNote?.(`${upload.name}: ${messageOf(error)}`));
    tidyAfterAbort(signal as AbortSignal, removal);
  };
  signal?.addEventListener("abort", removeAtOnce);
  try {
    signal?.throwIfAborted();
    await upload.start();
    const result = await fill(draftOf(upload));
    await upload.complete();
    return result;
  } catch (cause) {
    const trouble = await upload.abort().then(() => undefined, messageOf);
    signal?.throwIfAborted();
    if (trouble === undefined) throw cause;
    const code = cause instanceof DiskError ? cause.code : "DISK_IO";
    throw new DiskError(code, `${messageOf(cause)}; ${trouble}`, { cause });
  } finally {
    signal?.removeEventListener("abort", removeAtOnce);
  }
}
