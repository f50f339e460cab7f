import { checkOptions, invalidArgument } from "@guestio/errors";
import { addonProblem, adviseAccess } from "@guestio/native";
import type { CompletionBackend, DiskFeature, DiskRequest } from "../../backend.ts";
import { follow, promiseOf } from "../../completion.ts";
import { Disk } from "../../disk.ts";
import { checkSectorSize, isByteCount } from "../../geometry.ts";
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
  /** Each write is durable when it completes: `dsync` is O_DSYNC, and `sync` is O_SYNC. The default is neither. */
  readonly sync?: "sync" | "dsync";
  /** How the file will be read, which sets how far the kernel reads ahead. The default is no advice. */
  readonly advice?: "sequential" | "random";
  /** A shorter file shows as this long. It reads as zeroes past its end, and grows as it is written there. */
  readonly minSize?: number;
}

const OPTIONS = ["direct", "readOnly", "engine", "sectorSize", "shared", "bounceBudget", "sync", "advice", "minSize"];

function checkTuning({ sync, advice, minSize = 0 }: FileOptions): void {
  const refusal = (name: string, expected: string, value: unknown) =>
    invalidArgument(`openFile: ${name} must be ${expected}, not ${String(value)}`);
  if (![undefined, "sync", "dsync"].includes(sync)) throw refusal("sync", '"sync" or "dsync"', sync);
  if (![undefined, "sequential", "random"].includes(advice))
    throw refusal("advice", '"sequential" or "random"', advice);
  if (!isByteCount(minSize)) throw refusal("minSize", "a number of bytes", minSize);
}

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
  const { direct = false, readOnly = false, shared = false, bounceBudget, sync, advice, minSize = 0 } = options;
  checkTuning(options);
  if (options.sectorSize !== undefined) checkSectorSize(path, options.sectorSize);
  const engine = chooseEngine(options.engine);
  const file = await openHostFile(path, { direct, readOnly, shared, sync });
  try {
    if (advice !== undefined && addonProblem() === undefined) adviseAccess(file.handle.fd, advice);
    const { sectorSize = file.sectorSize } = options;
    return new FileDisk(new FileBackend(file, engine, { sectorSize, bounceBudget, minSize }), sectorSize);
  } catch (error) {
    await closeHostFile(file);
    throw error;
  }
}
