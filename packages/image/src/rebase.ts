import { allParts, type Disk, nullDisk, runsWhere } from "@guestio/disk";
import { checkOptions, invalidArgument } from "@guestio/errors";
import { type BackingReference, describeQcow2, inSmallSectors, qcow2Mapper, setQcow2Backing } from "@guestio/formats";
import { atPath, findBase, formatOfFile, type ImageFormat, qemuNameOf } from "@guestio/source";
import { differs, type Pair, readPairs } from "./compare.ts";
import { borrowed, linksOn, openToRead } from "./open.ts";
import { partsWithData, type Range } from "./parts.ts";
import { openQcow2File, withoutRecording } from "./qcow2.ts";
import { type ReadOptions, TASK_OPTIONS, type TaskOptions } from "./task.ts";

const RUNS_AT_ONCE = 65536;

export interface RebaseOptions extends TaskOptions, Pick<ReadOptions, "format" | "trustBacking"> {
  /** The default is what the new backing file's extension says. */
  readonly backingFormat?: ImageFormat | undefined;
  /** Change only the name in the header, as after moving a file. Neither backing file has to exist. */
  readonly unsafe?: boolean | undefined;
}

/**
 * Gives a qcow2 image another backing file, or none. Where the two differ, the image first gets the old content, so
 * it reads the same at every moment. The header changes last, in one sector.
 */
export async function rebaseImage(
  path: string,
  backing: string | undefined,
  options: RebaseOptions = {},
): Promise<{ readonly backingFile: string | undefined; readonly bytes: number }> {
  checkOptions("rebaseImage", options, ["format", "trustBacking", "backingFormat", "unsafe", ...TASK_OPTIONS]);
  await using file = await openQcow2File(path, options.format, "rebased");
  const next = backing === undefined ? undefined : await locate(path, backing, options);
  let bytes = 0;
  if (options.unsafe !== true) {
    await setQcow2Backing(file, next?.reference, { onlyCheck: true });
    await using newBase = next
      ? await openToRead(next.path, { format: next.format, trustBacking: options.trustBacking })
      : nullDisk(0);
    bytes = await keepContent(file, path, inSmallSectors(newBase), options);
    options.signal?.throwIfAborted();
  }
  await setQcow2Backing(file, next?.reference);
  return { backingFile: next?.reference.name, bytes };
}

async function locate(path: string, backing: string, { backingFormat, unsafe }: RebaseOptions) {
  const { found, name } = await findBase(path, backing).catch((error) => {
    // A file that is not there yet is recorded as it was given, which takes its format.
    if (unsafe && backingFormat !== undefined && error?.cause?.code === "ENOENT") return { found: "", name: backing };
    throw error;
  });
  if (found !== "" && (await atPath(found).resolve()).identity === (await atPath(path).resolve()).identity) {
    throw invalidArgument(`${path}: an image cannot be its own backing file`);
  }
  const format = await formatOfFile(found, { format: backingFormat });
  const reference: BackingReference = { name, format: qemuNameOf(format) };
  return { path: found, format, reference };
}

/** Copies into the image the clusters that it leaves to a backing file, and in which the old and the new one differ. */
async function keepContent(file: Disk, path: string, newBase: Disk, options: RebaseOptions): Promise<number> {
  const { clusterSize } = await describeQcow2(file);
  const [{ disk }, old] = await linksOn(borrowed(file), "qcow2", path, options);
  await using image = disk;
  const bases = [inSmallSectors(old?.disk ?? nullDisk(0)), newBase] as const;
  let [copied, furthest] = [0, 0];

  async function* partsOf(runs: readonly Range[]): AsyncGenerator<Range> {
    for (const run of runs) yield* partsWithData(bases, run, clusterSize);
  }
  async function copyDifferences({ offset, length }: Range, pair: Pair): Promise<void> {
    const runs = runsWhere(length, clusterSize, (start, end) => differs(pair, start, end));
    for (const run of runs) copied += run.length;
    await allParts(
      runs.map((run) => image.write(offset + run.offset, pair[0].buffers.subrange(run.offset, run.length))),
    );
    furthest = Math.max(furthest, offset + length);
    options.onProgress?.(furthest, image.size);
  }
  options.onProgress?.(0, image.size);
  await withoutRecording(image, async () => {
    for (let at = 0; at < image.size; ) {
      // The copies change the tables, so those are read afresh, and only while nothing is being written.
      const { runs, end } = await inheritedRuns(file, at, image.size);
      await readPairs(bases, partsOf(runs), copyDifferences, options.signal);
      at = end;
    }
  });
  await image.flush();
  options.onProgress?.(image.size, image.size);
  return copied;
}

/** The first few runs that an image leaves to its backing file, and where the search ended. */
async function inheritedRuns(file: Disk, start: number, size: number): Promise<{ runs: Range[]; end: number }> {
  const runs: Range[] = [];
  for await (const run of (await qcow2Mapper(file))(start, size)) {
    if (run.kind === "unallocated") runs.push(run);
    if (runs.length === RUNS_AT_ONCE) return { runs, end: run.offset + run.length };
  }
  return { runs, end: size };
}
