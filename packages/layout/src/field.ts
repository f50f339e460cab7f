import { checkOptions } from "@guestio/errors";
import type { BitField } from "./bits.ts";
import type { Layout } from "./layout.ts";

export interface FieldOptions {
  /** In bytes from the start of the struct. By default a field follows the one declared before it. */
  readonly offset?: number;
  /** What the specification or the C source calls the field. By default, the name of the property. */
  readonly name?: string;
  /** Lets the field share bytes with others, as in a union. False by default. */
  readonly overlap?: boolean;
}

export class Field<Value> {
  readonly type: Layout<Value> | BitField<Value>;
  readonly options: FieldOptions;

  constructor(type: Layout<Value> | BitField<Value>, options: FieldOptions) {
    this.type = type;
    this.options = options;
  }
}

/** Declares a field that has options as well as a type. */
export function field<Value>(type: Layout<Value> | BitField<Value>, options: FieldOptions): Field<Value> {
  checkOptions("field", options, ["offset", "name", "overlap"]);
  return new Field(type, options);
}

export type FieldDeclaration<Value = unknown> = Layout<Value> | BitField<Value> | Field<Value>;
