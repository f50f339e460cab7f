import { Disk } from "@guestio/disk";
import { invalidArgument } from "@guestio/errors";
import { ScsiUnit, type ScsiUnitOptions, serialIn } from "../unit.ts";
import { BlockDevice } from "./block-device.ts";
import { FULL_OPERATIONS, THIN_OPERATIONS } from "./commands.ts";
import { WRITE_CACHE_MODES, type WriteCacheMode } from "./write-cache.ts";

/** A disk that takes SCSI commands. Its blocks are the disk's sectors, or 512 bytes if those are smaller. */
export class ScsiDisk extends ScsiUnit {
  readonly kind = "disk";
  readonly disk: Disk;
  readonly #device: BlockDevice;

  constructor(disk: Disk, options: ScsiUnitOptions = {}) {
    if (!(disk instanceof Disk)) throw invalidArgument(`ScsiDisk: expected a Disk, not ${String(disk)}`);
    const operations = disk.supports("discard") ? THIN_OPERATIONS : FULL_OPERATIONS;
    const device = new BlockDevice(disk, serialIn("ScsiDisk", options), operations);
    super(device);
    this.disk = disk;
    this.#device = device;
  }

  /** It starts as "unannounced". Setting it flushes nothing, and the initiator is not told. */
  get writeCache(): WriteCacheMode {
    return this.#device.cache.mode;
  }

  set writeCache(mode: WriteCacheMode) {
    if (!WRITE_CACHE_MODES.includes(mode)) {
      throw invalidArgument(`ScsiDisk: writeCache must be one of ${WRITE_CACHE_MODES.join(", ")}, not ${String(mode)}`);
    }
    this.#device.cache.mode = mode;
  }
}
