import { Disk } from "@guestio/disk";
import { invalidArgument } from "@guestio/errors";
import { ScsiUnit, type ScsiUnitOptions, serialIn } from "../unit.ts";
import { DRIVE_OPERATIONS } from "./commands.ts";
import { BLOCK_SIZE, Drive } from "./drive.ts";

function checkDisc(disk: Disk | undefined): void {
  if (disk === undefined) return;
  if (!(disk instanceof Disk)) throw invalidArgument(`ScsiCdrom: expected a Disk or undefined, not ${String(disk)}`);
  if (disk.size >= BLOCK_SIZE) return;
  throw invalidArgument(
    `${disk.name}: a disc has at least one block of ${BLOCK_SIZE} bytes, and this has ${disk.size} bytes`,
  );
}

/** A drive that shows a disk, such as an ISO file, as a data CD or DVD. It never writes to it. */
export class ScsiCdrom extends ScsiUnit {
  readonly kind = "cdrom";
  readonly #drive: Drive;

  /** Without a disk, the drive is empty. */
  constructor(disk?: Disk | undefined, options: ScsiUnitOptions = {}) {
    checkDisc(disk);
    const drive = new Drive(disk, serialIn("ScsiCdrom", options), DRIVE_OPERATIONS);
    super(drive);
    this.#drive = drive;
  }

  /** Puts in another disc, or none, even if the initiator has locked the tray. Reads in flight finish on the old one. */
  change(disk: Disk | undefined): void {
    checkDisc(disk);
    this.#drive.change(disk);
  }
}
