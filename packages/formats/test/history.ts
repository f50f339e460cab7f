import { contentsOf } from "./support.ts";

const WORDS = 128;

/**
 * Runs random requests on a disk until they fail, and knows what each sector may hold after that.
 * A sector is filled with one 32-bit word, which tells what wrote it.
 */
export class History {
  #clock = 0;
  #flushedBefore = 0;
  #sectors;
  #busy = new Set();
  #revealed;

  /** `revealed` is the content that a discard may uncover. */
  constructor(contents, revealed = Buffer.alloc(0)) {
    this.#revealed = revealed;
    this.#sectors = Array.from({ length: contents.length / 512 }, (_, sector) => [
      { words: [contents.readUInt32LE(sector * 512)], completed: -1 },
    ]);
  }

  /** Gives the error that ended it, if any. */
  async run(disk, random, { requests, depth = 4, longest = 96, grows = false }) {
    let left = requests;
    const work = async () => {
      while (left-- > 0) {
        const die = random.fraction();
        if (die < 0.12) await this.#flush(disk);
        else if (die < 0.14 && grows)
          await disk.resize(2 * disk.size).catch((error) => error.code === "DISK_UNSUPPORTED" || Promise.reject(error));
        else await this.#change(disk, random, longest);
      }
    };
    const outcomes = await Promise.allSettled(Array.from({ length: depth }, work));
    return outcomes.find(({ status }) => status === "rejected")?.reason;
  }

  async verify(disk) {
    const contents = await contentsOf(disk, 0, this.#sectors.length * 512);
    const words = new Uint32Array(contents.buffer, contents.byteOffset, contents.length / 4);
    for (const [sector, changes] of this.#sectors.entries()) {
      const durable = changes.findLastIndex(({ completed, fua }) => completed < (fua ? Infinity : this.#flushedBefore));
      const allowed = changes.slice(durable).flatMap((change) => change.words);
      const [first, last] = [words[sector * WORDS], words[(sector + 1) * WORDS - 1]];
      if (first !== last || !allowed.includes(first))
        throw new Error(`sector ${sector} holds ${first}, not one of ${allowed}`);
    }
    return contents;
  }

  async #flush(disk) {
    const started = ++this.#clock;
    await disk.flush();
    this.#flushedBefore = Math.max(this.#flushedBefore, started);
  }

  async #change(disk, random, longest) {
    const count = 1 + random.below(random.chance(0.5) ? 8 : longest);
    const first = random.below(this.#sectors.length - count + 1);
    const sectors = Array.from({ length: count }, (_, index) => first + index);
    if (sectors.some((sector) => this.#busy.has(sector))) return;
    const kind = ["write", "write", "write", "writeZeroes", "discard"][random.below(5)];
    const fua = kind !== "discard" && random.chance(0.08);
    const word = kind === "write" ? 1 + random.below(2 ** 24) : 0;
    const changes = sectors.map((sector) => {
      const uncovered = sector * 512 < this.#revealed.length ? [this.#revealed.readUInt32LE(sector * 512)] : [];
      const words = kind === "discard" ? [0, ...uncovered, ...this.#possibleNow(sector)] : [word];
      const change = { words, fua, completed: Number.POSITIVE_INFINITY };
      this.#sectors[sector].push(change);
      this.#busy.add(sector);
      return change;
    });
    const data = new Uint8Array(new Uint32Array(count * WORDS).fill(word).buffer);
    await disk[kind](first * 512, kind === "write" ? data : data.length, { fua });
    const completed = ++this.#clock;
    for (const change of changes) change.completed = completed;
    for (const sector of sectors) this.#busy.delete(sector);
  }

  #possibleNow(sector) {
    return this.#sectors[sector].at(-1).words;
  }
}
