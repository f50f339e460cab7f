import { type GuestMemory, PAGE_SIZE, SharedMemory } from "@guestio/guestmem";
import { protocolError } from "../errors.ts";

/** A bit for each page below 32 TiB. */
const MAX_LOG_SIZE = 2n ** 30n;

/** The front end's bitmap of the guest pages that we wrote, which it clears as it copies them to the destination. */
export class DirtyLog {
  #backing: SharedMemory | undefined;
  #bits: Uint8Array = new Uint8Array();
  /** Bounds the pages that had no bit when they were written. QEMU starts a ring before it sends the bitmap. */
  #firstMissed = Number.POSITIVE_INFINITY;
  #lastMissed = -1;
  #listening: (() => void)[] = [];

  /** Logs the writes to these memories from now on, and no others. */
  follow(memories: readonly GuestMemory[]): void {
    for (const stop of this.#listening) stop();
    this.#listening = memories.map((memory) =>
      memory.onWrite((gpa, length) =>
        this.#mark(Math.floor(gpa / PAGE_SIZE), Math.floor((gpa + length - 1) / PAGE_SIZE)),
      ),
    );
  }

  /** Takes a new bitmap. The descriptor stays the caller's. */
  map(fd: number, size: bigint, offset: number): void {
    if (size > MAX_LOG_SIZE) throw protocolError(`a log may have ${MAX_LOG_SIZE} bytes, not ${size}`);
    const backing = SharedMemory.map(fd, { offset, length: Number(size) });
    const [previous, old] = [this.#backing, this.#bits];
    const [first, last] = [this.#firstMissed, this.#lastMissed];
    const bits = backing.pieces[0]?.bytes ?? new Uint8Array();
    this.#backing = backing;
    this.#bits = bits;
    this.#firstMissed = Number.POSITIVE_INFINITY;
    this.#lastMissed = -1;
    this.#mark(first, last);
    // If the front end had already let go of the old one, it has not seen what is still marked there.
    for (let index = 0, end = Math.min(old.length, bits.length); index < end; index++) {
      if (old[index] !== 0) Atomics.or(bits, index, old[index] as number);
    }
    void previous?.release();
  }

  async close(): Promise<void> {
    this.follow([]);
    await this.#backing?.release();
  }

  #mark(first: number, last: number): void {
    const bits = this.#bits;
    const end = Math.min(last + 1, 8 * bits.length);
    for (let page = first; page < end; ) {
      const index = Math.floor(page / 8);
      const bit = page - 8 * index;
      const count = Math.min(8 - bit, end - page);
      Atomics.or(bits, index, ((1 << count) - 1) << bit);
      page += count;
    }
    if (last < end) return;
    this.#firstMissed = Math.min(this.#firstMissed, Math.max(first, end));
    this.#lastMissed = Math.max(this.#lastMissed, last);
  }
}
