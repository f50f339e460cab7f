// What the searches for a kernel need to know, of a file or of plain memory.
import { backedRuns, GuestMemory, type Run } from "@guestio/guestmem";
import type { CpuState } from "./cpu-state.ts";
import { HEAD_SIZE, signatureOf } from "./detect.ts";
import { MemoryImage } from "./memory-image.ts";
import { tryRead } from "./physical.ts";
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
  const head = Buffer.alloc(Math.min(HEAD_SIZE, source.memory.size));
  const signature = tryRead(source.memory, 0, head) ? signatureOf(head) : undefined;
  if (signature) return `; the file was read as raw memory, but looks like it is ${signature.kind}`;
  if (backedRuns(source.memory).length > 1) return "; check that the machine or low memory is that of the guest";
  return mayBeSplit(source.memory.size) ? "; if this is QEMU's RAM file, state its machine" : "";
}
