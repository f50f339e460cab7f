import type { Disk } from "@guestio/disk";
import { ImageFile } from "../image-file.ts";
import { ClusterMap } from "./cluster-map.ts";
import { readHeader } from "./header.ts";

/** A walk in order needs each table only once. */
const CACHE_SIZE = 2 ** 20;

/** Guest bytes that an image stores alike. */
interface Qcow2Run {
  readonly offset: number;
  readonly length: number;
  /** An `unallocated` run reads from the backing file. */
  readonly kind: "data" | "zero" | "unallocated";
  /** Where its first byte is in the file, unless it is compressed or takes no space. */
  readonly fileOffset: number | undefined;
}

export type Qcow2Mapper = (start: number, end: number) => AsyncGenerator<Qcow2Run>;

/** Tells what the image in `disk` holds itself, without a look at its backing file. */
export async function qcow2Mapper(disk: Disk): Promise<Qcow2Mapper> {
  const file = ImageFile.on(disk);
  const map = new ClusterMap(file, await readHeader(file), CACHE_SIZE);
  return async function* (start, end) {
    for (let at = start; at < end; ) {
      const [run] = map.partsOf(map.peek(at, end - at) ?? (await map.lookUp(at, end - at)));
      const kind = run.kind === "zero" || run.kind === "unallocated" ? run.kind : "data";
      const isInFile = run.stored !== 0 && run.kind !== "compressed" && run.kind !== "unallocated";
      yield { offset: at, length: run.length, kind, fileOffset: isInFile ? map.hostOffsetOf(run) : undefined };
      at += run.length;
    }
  };
}
