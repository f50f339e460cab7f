import { GuestioError, printable } from "@guestio/errors";
import type { MemoryImage, WalkOptions } from "@guestio/vmi";
import { jsonText, tableText } from "./formats.ts";
import { type Column, type Row, readRow } from "./rows.ts";

const MAX_NOTES_SHOWN = 20;
/** Each walk has its bound, but every process of a forged list could point to the same long one. */
const MAX_ROWS_AND_NOTES = 2 ** 24;
/** They could also share a long table that is empty, which makes no rows. These bound what a list may read. */
const [BYTES_ALLOWED, BYTES_PER_ROW] = [2 ** 30, 2 ** 14];

/** False once the reader has gone. */
export const write = (text: string | Uint8Array) =>
  new Promise<boolean>((resolve) => process.stdout.write(text, (error) => resolve(!error)));

/** Prints rows as they are read, and after them what could not be. */
export class Listing {
  readonly walkOptions: WalkOptions = { onDamage: (error) => this.#note(error.message) };
  readonly #image: MemoryImage;
  readonly #bytesBefore: number;
  readonly #asJson: boolean;
  readonly #notes = new Set<string>();
  #notesLeftOut = 0;
  #count = 0;
  /** Why the list was ended early. The rows before that are still printed. */
  #stop: GuestioError | undefined;

  constructor(image: MemoryImage, asJson: boolean) {
    this.#image = image;
    this.#bytesBefore = image.bytesRead;
    this.#asJson = asJson;
  }

  /** Ends a list that has read far more than its rows can need. */
  checkEffort(): void {
    const bytes = this.#image.bytesRead - this.#bytesBefore;
    if (bytes > BYTES_ALLOWED + BYTES_PER_ROW * this.#count)
      this.#stopAfter(`reading ${bytes} bytes for ${this.#count} rows`);
  }

  #note(text: string): void {
    this.#countOne();
    if (this.#notes.size < MAX_NOTES_SHOWN) this.#notes.add(text);
    else this.#notesLeftOut++;
  }

  async print<Subject>(allColumns: readonly Column<Subject>[], subjects: Iterable<Subject>): Promise<void> {
    const columns = this.#asJson ? allColumns : allColumns.filter(({ title }) => title !== undefined);
    const rows = this.#untilStopped(this.#rows(columns, subjects));
    const titles = columns.map(({ title = "" }) => title);
    for (const text of this.#asJson ? jsonText(rows) : tableText(titles, rows)) if (!(await write(text))) return;
    if (this.#stop) throw this.#stop;
  }

  printNotes(): void {
    for (const note of this.#notes) console.error(`guestio: ${note}`);
    if (this.#notesLeftOut > 0) console.error(`guestio: and ${this.#notesLeftOut} more that could not be read`);
  }

  *#untilStopped(rows: Iterable<Row>): Generator<Row> {
    try {
      yield* rows;
    } catch (thrown) {
      if (thrown !== this.#stop) throw thrown;
    }
  }

  *#rows<Subject>(columns: readonly Column<Subject>[], subjects: Iterable<Subject>) {
    for (const subject of subjects) {
      this.#countOne();
      const row = readRow(columns, subject);
      const [spoilt] = Object.entries(row.errors);
      // JSON has the reasons in its rows.
      const owner =
        "pid" in row.values ? `process ${row.values.pid ?? "?"}` : `module ${printable(`${row.values.name ?? "?"}`)}`;
      if (spoilt && !this.#asJson) this.#note(`${owner}, ${spoilt[0]}: ${spoilt[1]}`);
      yield row;
    }
  }

  #countOne(): void {
    this.checkEffort();
    if (++this.#count > MAX_ROWS_AND_NOTES) this.#stopAfter(`${MAX_ROWS_AND_NOTES} rows`);
  }

  #stopAfter(effort: string): never {
    this.#stop = new GuestioError("VMI_CORRUPT", `stopped after ${effort}: choose a process with --pid`);
    throw this.#stop;
  }
}
