export { array } from "./array.ts";
export { type BitField, bits, flag } from "./bits.ts";
export { bytes, utf8, utf16be, utf16le } from "./bytes.ts";
export { crc32c } from "./crc32c.ts";
export { LayoutError, type LayoutErrorCode } from "./errors.ts";
export { type Field, type FieldOptions, field } from "./field.ts";
export type { CompoundLayout, Layout, ValueOf } from "./layout.ts";
export {
  f32be,
  f32le,
  f64be,
  f64le,
  type IntegerLayout,
  i8,
  i16be,
  i16le,
  i32be,
  i32le,
  i64be,
  i64le,
  u8,
  u16be,
  u16le,
  u32be,
  u32le,
  u64be,
  u64le,
} from "./numbers.ts";
export type { Memory } from "./place.ts";
export { chain, pointer32be, pointer32le, pointer64be, pointer64le } from "./pointers.ts";
export { type Struct, type StructOptions, struct } from "./struct.ts";
