import { setImmediate as nextTurn } from "node:timers/promises";
import { type GuestMemory, PAGE_SIZE, type Run, roundUp } from "@guestio/guestmem";
import { tryRead } from "./physical.ts";

const CHUNK_SIZE = 2 ** 20;
const WORDS_PER_PAGE = PAGE_SIZE / 4;
/** Of an entry's low word: the frame, and the bits for a large and for a present page. */
const [LOW_MASK, PRESENT] = [0xffff_f081 | 0, 1];
const HIGH_MASK = 0xf_ffff;

/** Every page of an image passes through here, so it compares the halves of an entry and makes no bigint. */
function mapsItself(words: Int32Array, firstWord: number, gpa: number): boolean {
  const low = (gpa % 2 ** 32) | PRESENT;
  const high = Math.floor(gpa / 2 ** 32);
  for (let word = firstWord + WORDS_PER_PAGE / 2; word < firstWord + WORDS_PER_PAGE; word += 2) {
    if (((words[word] ?? 0) & LOW_MASK) === low && ((words[word + 1] ?? 0) & HIGH_MASK) === high) return true;
  }
  return false;
}

/** For each chunk of `runs`, the pages with an entry in their upper half that points to the page itself. */
export async function* selfMappedPages(
  memory: GuestMemory,
  runs: AsyncIterable<Run> | Iterable<Run>,
): AsyncGenerator<{ roots: number[]; searched: number }> {
  const words = new Int32Array(CHUNK_SIZE / 4);
  const bytes = new Uint8Array(words.buffer);
  let searched = 0;
  for await (const run of runs) {
    // In a core, the blocks of the file do not start where pages do.
    const end = roundUp(run.gpa + run.length, PAGE_SIZE);
    for (let start = run.gpa - (run.gpa % PAGE_SIZE); start < end; start += CHUNK_SIZE) {
      const length = Math.min(CHUNK_SIZE, end - start);
      const isWhole = tryRead(memory, start, bytes.subarray(0, length));
      const roots: number[] = [];
      for (let at = 0; at < length; at += PAGE_SIZE) {
        const isRead = isWhole || tryRead(memory, start + at, bytes.subarray(at, at + PAGE_SIZE));
        if (isRead && mapsItself(words, at / 4, start + at)) roots.push(start + at);
      }
      searched += length;
      yield { roots, searched };
      await nextTurn();
    }
  }
}
