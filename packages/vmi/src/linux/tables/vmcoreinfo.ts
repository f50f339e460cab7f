// The ELF note in which Linux describes itself for crash dumps (Documentation/admin-guide/kdump/vmcoreinfo.rst).
import { type GuestMemory, PAGE_SIZE } from "@guestio/guestmem";
import { type PageTest, tryRead } from "../../sources/physical.ts";
import { corrupt } from "../../walk/damage.ts";

const NAME = Buffer.from("VMCOREINFO\0\0", "latin1");
const NAME_SIZE = "VMCOREINFO\0".length;
const NAME_OFFSET = 12;
const TEXT_OFFSET = NAME_OFFSET + NAME.length;
const NAME_START = NAME.readInt32LE(0);
/** The kernel allows itself one page today. */
const MAX_TEXT_SIZE = 4 * PAGE_SIZE;

/** The kernel gives the note pages of its own, so only the start of a page needs a look. */
export const mayStartNote: PageTest = (words, first) =>
  words[first] === NAME_SIZE && words[first + NAME_OFFSET / 4] === NAME_START;

/** The text of the note at `gpa`, or undefined if there is none. */
export function readNoteText(memory: GuestMemory, gpa: number): string | undefined {
  const header = Buffer.alloc(TEXT_OFFSET);
  if (!tryRead(memory, gpa, header) || !header.subarray(NAME_OFFSET).equals(NAME)) return undefined;
  const size = header.readUInt32LE(4);
  if (size > MAX_TEXT_SIZE) return undefined;
  const text = Buffer.alloc(size);
  return tryRead(memory, gpa + TEXT_OFFSET, text) ? text.toString("latin1") : undefined;
}

/** The lines `KEY=VALUE` of a note. Any process can write one, so nothing here is known to be true. */
export class Vmcoreinfo {
  readonly #text: string;

  constructor(text: string) {
    this.#text = `\n${text}`;
  }

  get release(): string {
    return this.value("OSRELEASE")?.slice(0, 64) ?? "";
  }

  get levels(): 4 | 5 {
    return this.value("NUMBER(pgtable_l5_enabled)") === "1" ? 5 : 4;
  }

  value(key: string): string | undefined {
    const line = this.#text.indexOf(`\n${key}=`);
    if (line < 0) return undefined;
    const end = this.#text.indexOf("\n", line + 1);
    return end < 0 ? undefined : this.#text.slice(line + key.length + 2, end);
  }

  hasSymbol(name: string): boolean {
    return this.value(`SYMBOL(${name})`) !== undefined;
  }

  symbol(name: string): bigint {
    const digits = this.value(`SYMBOL(${name})`) ?? "";
    if (!/^[\da-f]{1,16}$/.test(digits)) throw corrupt(`it gives no address for ${name}`);
    return BigInt(`0x${digits}`);
  }
}
