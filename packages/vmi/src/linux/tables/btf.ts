// The BPF Type Format, in which a kernel carries the layout of its structs (Documentation/bpf/btf.rst).
// It comes from the guest, so each part is checked when it is used.
import { struct, u8, u16le, u32le } from "@guestio/layout";
import { VmiError } from "../../errors.ts";
import { MAX_ARRAY_DEPTH, MAX_STRUCT_SIZE, type ProfileField, ProfileTable } from "../../profile/table.ts";
import type { SymbolLookup } from "./kallsyms.ts";

export const MAX_BTF_SIZE = 2 ** 26;
/** BTF_MAX_TYPE. */
const MAX_TYPES = 2 ** 20 - 1;
const MAX_NAME_LENGTH = 512;
/** Of typedefs and qualifiers around a type, and of anonymous structs in each other. */
const MAX_DEPTH = 32;
/** Anonymous members may share their types, so a search among them could take exponential time. */
const MAX_MEMBERS_SEARCHED = 2 ** 16;

const [MAGIC, VERSION] = [0xeb9f, 1];
const header = struct("btf_header", {
  magic: u16le,
  version: u8,
  flags: u8,
  size: u32le,
  typesOffset: u32le,
  typesSize: u32le,
  stringsOffset: u32le,
  stringsSize: u32le,
});

const [INT, PTR, ARRAY, STRUCT, UNION, ENUM, FWD, TYPEDEF, VOLATILE, CONST] = [1, 2, 3, 4, 5, 6, 7, 8, 9, 10];
const [RESTRICT, FUNC, FUNC_PROTO, VAR, DATASEC, FLOAT, DECL_TAG, TYPE_TAG, ENUM64] = [
  11, 12, 13, 14, 15, 16, 17, 18, 19,
];
const ALIASES = [TYPEDEF, VOLATILE, CONST, RESTRICT, TYPE_TAG];
const SIZED = [INT, STRUCT, UNION, ENUM, FLOAT, ENUM64];

const RECORD_SIZE = 12;
const MEMBER_SIZE = 12;
/** What follows the record of each kind: so many bytes, and so many more for each of its items. */
const TRAILERS = new Map<number, readonly [fixed: number, each: number]>([
  ...[PTR, FWD, FUNC, FLOAT, ...ALIASES].map((kind) => [kind, [0, 0]] as const),
  ...[INT, VAR, DECL_TAG].map((kind) => [kind, [4, 0]] as const),
  ...[STRUCT, UNION, DATASEC, ENUM64].map((kind) => [kind, [0, MEMBER_SIZE]] as const),
  ...[ENUM, FUNC_PROTO].map((kind) => [kind, [0, 8]] as const),
  [ARRAY, [12, 0]],
]);

interface Type {
  readonly kind: number;
  readonly items: number;
  /** In a struct, this says that members have their bit length in the top byte of their offset. */
  readonly flag: boolean;
  /** A size or the id of another type, by the kind. */
  readonly value: number;
  /** Where its trailer starts. */
  readonly trailer: number;
}

interface Member {
  readonly type: Type;
  readonly bitOffset: number;
  /** Zero unless it is a bit field. */
  readonly bitLength: number;
}

const isCompound = ({ kind }: Type) => kind === STRUCT || kind === UNION;

export class BtfTable extends ProfileTable {
  readonly symbol: SymbolLookup;
  readonly #name: string;
  readonly #types: Buffer;
  readonly #strings: Buffer;
  /** Where each record starts, from that of type 1. */
  readonly #records: number[] = [];
  readonly #structIds = new Map<string, number>();
  readonly #typedefIds = new Map<string, number>();

  constructor(name: string, btf: Buffer, symbol: SymbolLookup) {
    super();
    this.symbol = symbol;
    this.#name = name;
    const head = btf.length < header.size ? undefined : header.decode(btf.subarray(0, header.size));
    if (head?.magic !== MAGIC || head.version !== VERSION) throw this.#bad("it has no header of version 1");
    const section = (offset: number, size: number) => {
      if (head.size + offset + size > btf.length) throw this.#bad(`a section ends beyond its ${btf.length} bytes`);
      return btf.subarray(head.size + offset, head.size + offset + size);
    };
    this.#types = section(head.typesOffset, head.typesSize);
    this.#strings = section(head.stringsOffset, head.stringsSize);
    this.#index();
  }

  structSize(struct: string): number | undefined {
    const type = this.#struct(struct);
    return type && this.#sizeOf(struct, type);
  }

  field(struct: string, path: string): ProfileField | undefined {
    const name = `${struct}.${path}`;
    const type = this.#struct(struct);
    let member = type && { type, bitOffset: 0, bitLength: 0 };
    for (const step of path.split(".")) {
      member = member && step !== "" ? this.#member(member, step, { left: MAX_MEMBERS_SEARCHED }, 0) : undefined;
    }
    if (member === undefined) return undefined;
    const field = this.#place(name, member);
    if (field.offset + field.size > MAX_STRUCT_SIZE) throw this.#bad(`${name} ends beyond ${MAX_STRUCT_SIZE} bytes`);
    return field;
  }

  #index(): void {
    for (let at = 0; at < this.#types.length; ) {
      const id = this.#records.push(at);
      if (id > MAX_TYPES) throw this.#bad(`it has more than ${MAX_TYPES} types`);
      if (at + RECORD_SIZE > this.#types.length) throw this.#bad(`type ${id} is cut short`);
      const type = this.#type(id);
      const trailer = TRAILERS.get(type.kind);
      if (trailer === undefined) throw this.#bad(`type ${id} is of the unknown kind ${type.kind}`);
      const ids = isCompound(type) ? this.#structIds : type.kind === TYPEDEF ? this.#typedefIds : undefined;
      const name = ids && this.#string(this.#types.readUInt32LE(at));
      if (ids && name && !ids.has(name)) ids.set(name, id);
      at = type.trailer + trailer[0] + trailer[1] * type.items;
      if (at > this.#types.length) throw this.#bad(`type ${id} is cut short`);
    }
  }

  #type(id: number): Type {
    const at = this.#records[id - 1];
    if (at === undefined) throw this.#bad(`there is no type ${id}`);
    const info = this.#types.readUInt32LE(at + 4);
    const value = this.#types.readUInt32LE(at + 8);
    return {
      kind: (info >>> 24) & 0x7f,
      items: info & 0xffff,
      flag: info >>> 31 === 1,
      value,
      trailer: at + RECORD_SIZE,
    };
  }

  /** The type behind typedefs and qualifiers. */
  #plain(id: number): Type {
    let type = this.#type(id);
    for (let depth = 0; ALIASES.includes(type.kind); depth++) {
      if (depth === MAX_DEPTH) throw this.#bad(`type ${id} is an alias without an end`);
      type = this.#type(type.value);
    }
    return type;
  }

  /** Empty if there is no such string, so that one damaged name costs only its own type. */
  #string(offset: number): string {
    const rest = this.#strings.subarray(offset, offset + MAX_NAME_LENGTH);
    return rest.toString("latin1", 0, Math.max(0, rest.indexOf(0)));
  }

  #struct(name: string): Type | undefined {
    const id = this.#structIds.get(name) ?? this.#typedefIds.get(name);
    // A typedef of void names type 0, which has no record.
    if (id === undefined || (!this.#structIds.has(name) && this.#type(id).value === 0)) return undefined;
    const type = this.#plain(id);
    return isCompound(type) ? type : undefined;
  }

  /** As in C, the members of an anonymous struct or union count as those of the one around it. */
  #member(outer: Member, name: string, budget: { left: number }, depth: number): Member | undefined {
    if (!isCompound(outer.type)) return undefined;
    for (let index = 0; index < outer.type.items; index++) {
      if (depth === MAX_DEPTH || budget.left-- === 0) throw this.#bad(`the search for the member ${name} has no end`);
      const at = outer.type.trailer + index * MEMBER_SIZE;
      const nameOffset = this.#types.readUInt32LE(at);
      if (nameOffset !== 0 && this.#string(nameOffset) !== name) continue;
      const position = this.#types.readUInt32LE(at + 8);
      const member = {
        type: this.#plain(this.#types.readUInt32LE(at + 4)),
        bitOffset: outer.bitOffset + (outer.type.flag ? position & 0xff_ffff : position),
        bitLength: outer.type.flag ? position >>> 24 : 0,
      };
      const found = nameOffset === 0 ? this.#member(member, name, budget, depth + 1) : member;
      if (found) return found;
    }
    return undefined;
  }

  #place(name: string, { type, bitOffset, bitLength: length }: Member): ProfileField {
    const size = this.#sizeOf(name, type);
    if (length === 0 && bitOffset % 8 === 0) return { name, offset: bitOffset / 8, size, bits: undefined };
    if (length === 0 || length > 8 * size) throw this.#bad(`${name} has ${length} bits from bit ${bitOffset}`);
    // In a packed struct, the bits may cross the boundary of their type.
    const isAligned = (bitOffset % (8 * size)) + length <= 8 * size;
    const position = bitOffset % (isAligned ? 8 * size : 8);
    const offset = (bitOffset - position) / 8;
    return { name, offset, size: isAligned ? size : Math.ceil((position + length) / 8), bits: { position, length } };
  }

  #sizeOf(name: string, outer: Type): number {
    let [type, count] = [outer, 1];
    for (let depth = 0; type.kind === ARRAY; depth++) {
      if (depth === MAX_ARRAY_DEPTH) throw this.#bad(`${name} has more than ${MAX_ARRAY_DEPTH} dimensions`);
      count *= this.#types.readUInt32LE(type.trailer + 8);
      type = this.#plain(this.#types.readUInt32LE(type.trailer));
    }
    if (type.kind !== PTR && !SIZED.includes(type.kind)) throw this.#bad(`${name} has a type without a size`);
    const size = count * (type.kind === PTR ? 8 : type.value);
    if (size > MAX_STRUCT_SIZE) throw this.#bad(`${name} has more than ${MAX_STRUCT_SIZE} bytes`);
    return size;
  }

  #bad(problem: string): VmiError {
    return new VmiError("VMI_BAD_PROFILE", `${this.#name}: its BTF is damaged: ${problem}`);
  }
}
