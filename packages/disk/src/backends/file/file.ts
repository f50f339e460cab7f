import { checkOptions } from "@guestio/errors";
import type { CompletionBackend, DiskFeature, DiskRequest } from "../../backend.ts";
import { follow, promiseOf } from "../../completion.ts";
import { Disk } from "../../disk.ts";
import { checkSectorSize } from "../../geometry.ts";
import { sectorSizeBackend } from "../../sector-size.ts";
import { chooseEngine } from "./engines/choose-engine.ts";
import type { EngineName } from "./engines/engine.ts";
import { FileBackend } from "./file-backend.ts";
import { closeHostFile, openHostFile } from "./host-file.ts";

export interface FileOptions {
  /** Bypass the page cache (O_DIRECT). The default is false. */
  readonly direct?: boolean;
  /** The default is false. */
  readonly readOnly?: boolean;
  /** The default is `io_uring`, or `threads` where that cannot run. */
  readonly engine?: EngineName;
  /** The default is 512 for a file, and a block device's own. */
  readonly sectorSize?: number;
  /** Open it even if someone else has. The default is false. */
  readonly shared?: boolean;
  /** The most bytes held in bounce buffers at once. The default is 64 MiB. */
  readonly bounceBudget?: number;
}

const OPTIONS = ["direct", "readOnly", "engine", "sectorSize", "shared", "bounceBudget"];

/** Sectors smaller than the device's, by read-modify-write. The disk may end inside the file's last block. */
function emulatingSectors(file: FileBackend, sectorSize: number): CompletionBackend<DiskFeature> {
  const blocks = new Disk(file);
  const sectors = sectorSizeBackend(blocks, sectorSize);
  return {
    name: file.name,
    supports: sectors.supports,
    inner: [blocks],
    get geometry() {
      return { ...file.geometryIn(sectorSize), physicalSectorSize: blocks.physicalSectorSize };
    },
    get bytesBounced() {
      return sectors.bytesBounced;
    },
    start(request: DiskRequest, completion) {
      if (request.kind === "resize") {
        // The new size need not be whole blocks, so this goes past the checks of `blocks`.
        const resized = promiseOf((done) => file.start(request, done)).then(() => blocks.refreshSize());
        return follow(resized, completion);
      }
      file.expect(request);
      sectors.start(request, completion);
    },
    close: () => blocks.close(),
  };
}

export class FileDisk extends Disk {
  readonly #file: FileBackend;

  constructor(file: FileBackend, sectorSize: number) {
    super(sectorSize < file.geometry.sectorSize ? emulatingSectors(file, sectorSize) : file);
    this.#file = file;
  }

  /** The file's own length in bytes, which `size` rounds up to a sector. */
  fileLength(): number {
    return this.#file.length;
  }
}

/** Opens the bytes of a file or block device as a disk, whatever they hold. */
export async function openFile(path: string, options: FileOptions = {}): Promise<FileDisk> {
  checkOptions("openFile", options, OPTIONS);
  const { direct = false, readOnly = false, shared = false, bounceBudget } = options;
  if (options.sectorSize !== undefined) checkSectorSize(path, options.sectorSize);
  const engine = chooseEngine(options.engine);
  const file = await openHostFile(path, { direct, readOnly, shared });
  try {
    const { sectorSize = file.sectorSize } = options;
    return new FileDisk(new FileBackend(file, engine, { sectorSize, bounceBudget }), sectorSize);
  } catch (error) {
    await closeHostFile(file);
    throw error;
  }
}
