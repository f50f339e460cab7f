// The kernel's own symbol table, as scripts/kallsyms.c writes it. A name is a string of tokens, each one byte that
// stands for some text, and its first character is the symbol's type.
import { PAGE_SIZE } from "@guestio/guestmem";
import { bytes, type Memory, u32le, u64le } from "@guestio/layout";
import { corrupt } from "../../walk/damage.ts";
import type { Vmcoreinfo } from "./vmcoreinfo.ts";

const MAX_SYMBOLS = 2 ** 20;
/** KSYM_NAME_LEN, which includes the type here in place of the final NUL. */
const MAX_NAME_LENGTH = 512;
const MAX_TOTAL_LENGTH = 2 ** 26;
const TOKENS = 256;

/** Gives the bytes from an address on, and reads no page before it is needed. */
class ByteStream {
  readonly #memory: Memory<bigint>;
  readonly #page = Buffer.alloc(PAGE_SIZE);
  #address: bigint;
  #at = PAGE_SIZE;

  constructor(memory: Memory<bigint>, address: bigint) {
    this.#memory = memory;
    this.#address = address;
  }

  next(): number {
    if (this.#at === PAGE_SIZE) {
      this.#at = Number(this.#address % BigInt(PAGE_SIZE));
      this.#memory.readAt(this.#address, this.#page.subarray(this.#at));
      this.#address += BigInt(PAGE_SIZE - this.#at);
    }
    return this.#page[this.#at++] as number;
  }
}

function readTokens(memory: Memory<bigint>, note: Vmcoreinfo): Buffer[] {
  const index = Buffer.from(bytes(2 * TOKENS).read(memory, note.symbol("kallsyms_token_index")));
  const stream = new ByteStream(memory, note.symbol("kallsyms_token_table"));
  let offset = 0;
  return Array.from({ length: TOKENS }, (_, token) => {
    if (index.readUInt16LE(2 * token) !== offset)
      throw corrupt(`token ${token} of kallsyms is not where its index says`);
    const text: number[] = [];
    for (let byte = stream.next(); byte !== 0; byte = stream.next()) {
      if (text.push(byte) > MAX_NAME_LENGTH) throw corrupt(`token ${token} of kallsyms has no end`);
    }
    offset += text.length + 1;
    return Buffer.from(text);
  });
}

/** The position of each name. Of several symbols with one name, the global one counts, or else the first. */
function readNames(stream: ByteStream, count: number, tokens: readonly Buffer[]): Map<string, number> {
  const positions = new Map<string, number>();
  const text = Buffer.alloc(MAX_NAME_LENGTH);
  for (let position = 0, total = 0; position < count; position++) {
    const low = stream.next();
    let length = 0;
    for (let left = low < 0x80 ? low : low - 0x80 + 0x80 * stream.next(); left > 0; left--) {
      const token = tokens[stream.next()] as Buffer;
      if (token.length === 0 || length + token.length > MAX_NAME_LENGTH) {
        throw corrupt(`symbol ${position} of kallsyms has an unused token, or is too long`);
      }
      for (let index = 0; index < token.length; index++) text[length++] = token[index] as number;
    }
    if (length < 2) throw corrupt(`symbol ${position} of kallsyms has no name`);
    total += length;
    if (total > MAX_TOTAL_LENGTH) throw corrupt(`the names of kallsyms have more than ${MAX_TOTAL_LENGTH} bytes`);
    const name = text.toString("latin1", 1, length);
    const isGlobal = text.readUInt8(0) < "a".charCodeAt(0);
    if (isGlobal || !positions.has(name)) positions.set(name, position);
  }
  return positions;
}

type AddressAt = (position: number) => bigint;

/** The ways in which this kernel may have stored its addresses. Its note does not say which. */
function encodingsOf(memory: Memory<bigint>, note: Vmcoreinfo, count: number): AddressAt[] {
  const readTable = (name: string, width: number) => Buffer.from(bytes(width * count).read(memory, note.symbol(name)));
  if (note.hasSymbol("kallsyms_addresses")) {
    const addresses = readTable("kallsyms_addresses", 8);
    return [(position) => addresses.readBigUInt64LE(8 * position)];
  }
  const offsets = readTable("kallsyms_offsets", 4);
  const signed = (position: number) => BigInt(offsets.readInt32LE(4 * position));
  if (!note.hasSymbol("kallsyms_relative_base")) {
    // From Linux 7.0, an offset counts from its own address.
    const table = note.symbol("kallsyms_offsets");
    return [(position) => table + BigInt(4 * position) + signed(position)];
  }
  const base = u64le.read(memory, note.symbol("kallsyms_relative_base"));
  return [
    (position) => base + BigInt.asUintN(32, signed(position)),
    // Before Linux 6.15, per-CPU symbols are small absolute values, and all others are negated.
    (position) => (signed(position) >= 0n ? signed(position) : base - 1n - signed(position)),
  ];
}

export type SymbolLookup = (name: string) => bigint | undefined;

/** Reads the tables that a note points to. The addresses are those of the running kernel, after randomisation. */
export function readKallsyms(memory: Memory<bigint>, note: Vmcoreinfo): SymbolLookup {
  const count = u32le.read(memory, note.symbol("kallsyms_num_syms"));
  if (count === 0 || count > MAX_SYMBOLS) throw corrupt(`kallsyms has ${count} symbols, and not 1 to ${MAX_SYMBOLS}`);
  const tokens = readTokens(memory, note);
  const encodings = encodingsOf(memory, note, count);
  const positions = readNames(new ByteStream(memory, note.symbol("kallsyms_names")), count, tokens);
  const lookups = encodings.map((addressAt) => (name: string) => {
    const position = positions.get(name);
    return position === undefined ? undefined : BigInt.asUintN(64, addressAt(position));
  });
  const lookup = lookups.find((addressOf) => addressOf("_stext") === note.symbol("_stext"));
  if (lookup === undefined) throw corrupt("it disagrees with kallsyms on the address of _stext");
  return lookup;
}
