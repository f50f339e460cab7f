import { PAGE_SIZE } from "@guestio/guestmem";

const WORDS_PER_PAGE = PAGE_SIZE / 4;
/** Of an entry's low word: the frame, and the bits for a large and for a present page. */
const [LOW_MASK, PRESENT] = [0xffff_f081 | 0, 1];
const HIGH_MASK = 0xf_ffff;

/**
 * Whether a page has an entry in its upper half that points to the page itself. Every page of an image passes through
 * here, so it compares the halves of an entry and makes no bigint.
 */
export function mapsItself(words: Int32Array, firstWord: number, gpa: number): boolean {
  const low = (gpa % 2 ** 32) | PRESENT;
  const high = Math.floor(gpa / 2 ** 32);
  for (let word = firstWord + WORDS_PER_PAGE / 2; word < firstWord + WORDS_PER_PAGE; word += 2) {
    if (((words[word] ?? 0) & LOW_MASK) === low && ((words[word + 1] ?? 0) & HIGH_MASK) === high) return true;
  }
  return false;
}
