import { checkOptions, invalidArgument } from "@guestio/errors";
import { type FieldSet, StructReader } from "./struct-reader.ts";
import type { ProfileField, ProfileTable } from "./table.ts";

/** A name, or several of which the first that the profile has is taken. */
type Alternatives = string | readonly string[];

export interface StructDeclaration {
  readonly struct: Alternatives;
  /** The profile may lack the struct. If it has it, the fields are needed as usual. */
  readonly optional?: boolean;
  readonly fields: Readonly<Record<string, Alternatives | { readonly optional: Alternatives }>>;
}

/** The structs that a module needs, under names of its choice. */
export type Declaration = Readonly<Record<string, StructDeclaration>>;

export type FieldsOf<Struct extends StructDeclaration> = {
  readonly [Name in keyof Struct["fields"]]: Struct["fields"][Name] extends Alternatives
    ? ProfileField
    : ProfileField | undefined;
};

export type Resolved<Structs extends Declaration> = {
  readonly [Name in keyof Structs]:
    | StructReader<FieldsOf<Structs[Name]>>
    | (Structs[Name] extends { optional: true } ? undefined : never);
};

function namesOf(owner: string, alternatives: unknown): string[] {
  const names = [alternatives].flat();
  if (names.length > 0 && names.every((name) => typeof name === "string")) return names;
  throw invalidArgument(`${owner}: expected a name, or an array of names to choose from`);
}

function resolveFields(
  table: ProfileTable,
  struct: string,
  { fields }: StructDeclaration,
  missing: string[],
): FieldSet {
  if (typeof fields !== "object" || fields === null) throw invalidArgument(`${struct}: "fields" must be an object`);
  const resolved = Object.entries(fields).map(([key, declared]) => {
    const isOptional = typeof declared === "object" && declared !== null && "optional" in declared;
    const paths = namesOf(`${struct}, field "${key}"`, isOptional ? declared.optional : declared);
    for (const path of paths) {
      const field = table.field(struct, path);
      if (field !== undefined) return [key, field];
    }
    if (!isOptional) missing.push(paths.map((path) => `${struct}.${path}`).join(" or "));
    return [key, undefined];
  });
  return Object.fromEntries(resolved);
}

/** Goes on after a name that the table lacks, so that one error can list them all. */
export function resolveDeclaration(table: ProfileTable, declaration: Declaration) {
  const missing: string[] = [];
  const readers = Object.entries(declaration).map(([key, declared]): [string, StructReader | undefined] => {
    checkOptions(key, declared, ["struct", "optional", "fields"]);
    const names = namesOf(`${key}.struct`, declared.struct);
    for (const name of names) {
      const size = table.structSize(name);
      if (size !== undefined) return [key, new StructReader(name, size, resolveFields(table, name, declared, missing))];
    }
    if (!declared.optional) missing.push(names.join(" or "));
    return [key, undefined];
  });
  return { readers: Object.fromEntries(readers), missing };
}
