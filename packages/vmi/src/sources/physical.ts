import { setImmediate as nextTurn } from "node:timers/promises";
import { type GuestMemory, MemoryError, PAGE_SIZE, type Run, roundUp } from "@guestio/guestmem";

const CHUNK_SIZE = 2 ** 20;

/** False if the memory lacks the bytes. Asking first saves building an error for each page of a hole. */
export function tryRead(memory: GuestMemory, gpa: number, into: Uint8Array): boolean {
  if (!memory.isReadable(gpa, into.length)) return false;
  try {
    memory.readAt(gpa, into);
    return true;
  } catch (thrown) {
    if (thrown instanceof MemoryError) return false;
    throw thrown;
  }
}

/** Tells whether the page whose 32-bit words start at `words[first]` is one that is sought. */
export type PageTest = (words: Int32Array, first: number, gpa: number) => boolean;

/** For each chunk of `runs`, the addresses of the pages that pass `test`, and how many bytes were searched so far. */
export async function* searchPages(
  memory: GuestMemory,
  runs: AsyncIterable<Run> | Iterable<Run>,
  test: PageTest,
): AsyncGenerator<{ pages: number[]; searched: number }> {
  const words = new Int32Array(CHUNK_SIZE / 4);
  const bytes = new Uint8Array(words.buffer);
  let searched = 0;
  for await (const run of runs) {
    // In a core, the blocks of the file do not start where pages do.
    const end = roundUp(run.gpa + run.length, PAGE_SIZE);
    for (let start = run.gpa - (run.gpa % PAGE_SIZE); start < end; start += CHUNK_SIZE) {
      const length = Math.min(CHUNK_SIZE, end - start);
      const isWhole = tryRead(memory, start, bytes.subarray(0, length));
      const pages: number[] = [];
      for (let at = 0; at < length; at += PAGE_SIZE) {
        const isRead = isWhole || tryRead(memory, start + at, bytes.subarray(at, at + PAGE_SIZE));
        if (isRead && test(words, at / 4, start + at)) pages.push(start + at);
      }
      searched += length;
      yield { pages, searched };
      await nextTurn();
    }
  }
}
