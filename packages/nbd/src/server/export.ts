import { Disk, withSectorSize } from "@guestio/disk";
import { invalidArgument } from "@guestio/errors";
import { checkExportName } from "../protocol.ts";

/** A disk as clients see it. */
export class Export {
  readonly name: string;
  readonly disk: Disk;
  /** Takes requests of any alignment. All connections share it, so that their partial sectors are merged in order. */
  readonly unalignedView: Disk;

  constructor(name: string, disk: Disk) {
    checkExportName(name);
    if (!(disk instanceof Disk)) throw invalidArgument(`serveNbd: the export "${name}" is not a Disk`);
    this.name = name;
    this.disk = disk;
    this.unalignedView = withSectorSize(disk, 1, { keepOpen: true });
  }
}

/** The empty name asks for the default export. An only export is the default, whatever it is called. */
export function findExport(exports: readonly Export[], name: string): Export | undefined {
  return name === "" && exports.length === 1 ? exports[0] : exports.find((candidate) => candidate.name === name);
}
