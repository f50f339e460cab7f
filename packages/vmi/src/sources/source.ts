// What the searches for a kernel need to know, of a file or of plain memory.
import { backedRuns, GuestMemory, type Run } from "@guestio/guestmem";
import type { CpuState } from "./cpu-state.ts";
import { MemoryImage } from "./memory-image.ts";
import { mayBeSplit } from "./raw.ts";

export type Source = GuestMemory | MemoryImage;

export const isSource = (value: unknown): value is Source =>
  value instanceof GuestMemory || value instanceof MemoryImage;

export const memoryOf = (source: Source): GuestMemory => (source instanceof MemoryImage ? source.memory : source);

export const cpusOf = (source: Source): readonly CpuState[] => (source instanceof MemoryImage ? source.cpus : []);

export const runsOf = (source: Source): AsyncIterable<Run> | Iterable<Run> =>
  source instanceof MemoryImage ? source.storedRuns() : backedRuns(source);

/** The end of the message of a search that failed. */
export function adviceOnLayout(source: Source): string {
  if (!(source instanceof MemoryImage) || source.format !== "raw") return "";
  const mayBeRamFile = mayBeSplit(source.memory.size) && backedRuns(source.memory).length === 1;
  return mayBeRamFile ? "; if this is QEMU's RAM file, state its machine" : "";
}
