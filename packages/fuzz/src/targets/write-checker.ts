import { PAGE_SIZE, type Run, type WriteLog } from "@guestio/guestmem";
import { type BuiltMemory, expectBytes, expectSame } from "@guestio/testing";

/** A log of `length` bytes from `gpa`, and the pages that it should give. */
interface CheckedLog extends Run {
  readonly log: WriteLog;
  readonly expected: Set<number>;
}

function addPages(pages: Set<number>, from: number, to: number): void {
  if (from >= to) return;
  for (let page = Math.floor(from / PAGE_SIZE); page * PAGE_SIZE < to; page++) pages.add(page);
}

const inOrder = (pages: Set<number>) => [...pages].sort((a, b) => a - b).join();

/** Holds a memory's logs and its callback to exactly the writes that its model is given. */
export class WriteChecker {
  readonly #whole: CheckedLog;
  /** Logs of views, which come and go. */
  readonly #parts = new Map<number, CheckedLog>();
  readonly #built: BuiltMemory;
  /** What the callback was told, with the bytes that were there at that moment. */
  #calls: (Run & { readonly bytes: Uint8Array })[] = [];
  readonly #stop: () => void;

  constructor(built: BuiltMemory) {
    const { memory, model } = built;
    this.#built = built;
    this.#whole = { gpa: 0, length: memory.size, log: memory.trackWrites(), expected: new Set() };
    this.#stop = memory.onWrite((gpa, length) => {
      const bytes = new Uint8Array(length);
      memory.readAt(gpa, bytes);
      this.#calls.push({ gpa, length, bytes });
    });
    const write = model.write.bind(model);
    model.write = (runs, bytes) => {
      for (const run of runs) this.#expect(run);
      write(runs, bytes);
    };
  }

  /** Checks and closes the log called `key`, or if there is none opens it on a view. */
  toggleLog(key: number, gpa: number, length: number): void {
    const open = this.#parts.get(key);
    if (open !== undefined) {
      expectPages("the log of a view", open);
      open.log.close();
      this.#parts.delete(key);
    } else if (length <= this.#built.memory.size - gpa) {
      this.#parts.set(key, {
        gpa,
        length,
        log: this.#built.memory.subrange(gpa, length).trackWrites(),
        expected: new Set(),
      });
    }
  }

  /** Call it after each access. */
  verify(): void {
    const told = new Set<number>();
    for (const { gpa, length, bytes } of this.#calls) {
      expectBytes("the memory during a callback", bytes, this.#built.model.read([{ gpa, length }]));
      addPages(told, gpa, gpa + length);
    }
    this.#calls = [];
    expectSame("the pages given to the callback", inOrder(told), inOrder(this.#whole.expected));
    expectPages("the log", this.#whole);
  }

  close(): void {
    for (const key of [...this.#parts.keys()]) this.toggleLog(key, 0, 0);
    this.#whole.log.close();
    this.#stop();
  }

  #expect(run: Run): void {
    for (const { gpa, length, expected } of [this.#whole, ...this.#parts.values()]) {
      addPages(expected, Math.max(run.gpa - gpa, 0), Math.min(run.gpa - gpa + run.length, length));
    }
  }
}

function expectPages(what: string, { log, expected }: CheckedLog): void {
  expectSame(`the pages in ${what}`, log.take().join(), inOrder(expected));
  expected.clear();
}
