// Writers of BTF and kallsyms for tests, made without any of the code that reads them.
import { littleEndian } from "./machine.ts";

const SIZES = { u8: 1, u16: 2, u32: 4, u64: 8, pointer: 8 };
export const KINDS = { int: 1, pointer: 2, array: 3, struct: 4, union: 5, typedef: 8, const: 10 };
const words = (values) => Buffer.concat(values.map((value) => littleEndian(value, 4)));

/** `types` are `{ name, kind, value, flag, members: [[name, type, position]], extra }`, with ids from 1. */
export function encodeBtf(types) {
  let strings = "\0";
  const nameOf = (name) => {
    if (name) strings += `${name}\0`;
    return name ? strings.length - name.length - 1 : 0;
  };
  const records = words(
    types.flatMap(({ name, kind, value = 0, flag = false, members = [], extra = [] }) => [
      ...[nameOf(name), (flag ? 2 ** 31 : 0) + kind * 2 ** 24 + members.length, value],
      ...members.flatMap(([member, type, position]) => [nameOf(member), type, position]),
      ...extra,
    ]),
  );
  const header = words([0x1eb9f, 24, 0, records.length, records.length, strings.length]);
  return Buffer.concat([header, records, Buffer.from(strings)]);
}

/**
 * `structs` are `{ name: "field field:u32 field:u8[16] field:other :anonymous" }`, where a field is a pointer unless
 * its type is given, and a struct comes before those that hold it. Every field starts on 8 bytes.
 */
export function layOut(structs) {
  const types = Object.entries(SIZES).map(([name, size]) =>
    name === "pointer" ? { kind: KINDS.pointer } : { name, kind: KINDS.int, value: size, extra: [8 * size] },
  );
  const layouts = new Map(Object.entries(SIZES).map(([name, size], index) => [name, { id: index + 1, size }]));
  for (const [name, text] of Object.entries(structs)) {
    const [fields, members] = [new Map(), []];
    let size = 0;
    for (const word of text.trim().split(/\s+/)) {
      const [, field, typeName = "pointer", count] = /^(\w*)(?::(\w+)(?:\[(\d+)\])?)?$/.exec(word);
      const type = layouts.get(typeName);
      const id = count ? types.push({ kind: KINDS.array, extra: [type.id, 3, count] }) : type.id;
      members.push([field, id, 8 * size]);
      fields.set(field, { offset: size, size: type.size });
      for (const [inner, place] of type.fields ?? []) {
        fields.set(field ? `${field}.${inner}` : inner, { ...place, offset: size + place.offset });
      }
      size += Math.ceil((type.size * (count ?? 1)) / 8) * 8;
    }
    layouts.set(name, { id: types.push({ name, kind: KINDS.struct, value: size, members }), size, fields });
  }
  return { btf: encodeBtf(types), layouts };
}

export const ENCODINGS = ["addresses", "absolute per-CPU", "relative to a base", "relative to itself"];

/** `symbols` are `[type and name, address]`. `tableAt` is where the table of offsets will lie. */
export function encodeKallsyms(symbols, encoding, base, tableAt) {
  const tokens = Array.from({ length: 256 }, (_, code) => (code > 32 && code < 127 ? String.fromCharCode(code) : ""));
  tokens.splice(1, 2, "init_", "_BTF");
  const names = symbols.map(([name]) => {
    const packed = Buffer.from(name.replaceAll("init_", "\x01").replaceAll("_BTF", "\x02"));
    return Buffer.from([
      ...(packed.length < 128 ? [packed.length] : [128 + (packed.length % 128), packed.length >> 7]),
      ...packed,
    ]);
  });
  const stored = symbols.map(([, address], index) => {
    if (encoding === "addresses") return littleEndian(address);
    if (encoding === "absolute per-CPU") return littleEndian(address < base ? address : base - 1n - address, 4);
    return littleEndian(address - (encoding === "relative to a base" ? base : tableAt + BigInt(4 * index)), 4);
  });
  const starts = tokens.map((_, index) => tokens.slice(0, index).join("").length + index);
  return {
    [encoding === "addresses" ? "addresses" : "offsets"]: Buffer.concat(stored),
    ...(/CPU|base/.test(encoding) ? { relative_base: littleEndian(base) } : {}),
    num_syms: littleEndian(symbols.length, 4),
    names: Buffer.concat(names),
    token_table: Buffer.from(`${tokens.join("\0")}\0`),
    token_index: Buffer.concat(starts.map((start) => littleEndian(start, 2))),
  };
}
