import { VmiError } from "../errors.ts";
import { type Declaration, type Resolved, resolveDeclaration } from "./declaration.ts";
import { readJson } from "./read-json.ts";
import { member, SymbolTable } from "./symbol-table.ts";
import { type ProfileField, ProfileTable } from "./table.ts";

/** What ties a Windows binary to its symbols. */
export interface Build {
  /** Such as "ntkrnlmp.pdb". */
  readonly pdb: string;
  /** The GUID and the age, as Volatility names its files: "606FF669409B00F7FC8C61A9C1670129-1". */
  readonly id: string;
}

function buildOf(json: unknown): Build | undefined {
  const [guid, age, pdb] = ["GUID", "age", "database"].map((key) => member(json, "metadata", "windows", "pdb", key));
  if (typeof guid !== "string" || !/^[\da-f]{32}$/i.test(guid) || !Number.isInteger(age)) return undefined;
  return { pdb: typeof pdb === "string" ? pdb.slice(0, 256) : "", id: `${guid.toUpperCase()}-${age}` };
}

/** The offsets of one build of a kernel, from a Volatility 3 symbol table or from Linux's own BTF and kallsyms. */
export class Profile {
  readonly name: string;
  /** Undefined unless the table is for Windows. */
  readonly build: Build | undefined;
  readonly #table: ProfileTable;
  readonly #resolved = new WeakMap<Declaration, ReturnType<typeof resolveDeclaration>>();

  /** Takes a parsed table. `name` appears in errors. */
  constructor(json: unknown, name = "profile") {
    this.name = name;
    this.#table = json instanceof ProfileTable ? json : new SymbolTable(name, json);
    this.build = buildOf(json);
  }

  /** Reads a `.json` or `.json.xz` file. */
  static async load(path: string): Promise<Profile> {
    return new Profile(await readJson(path), path);
  }

  /** A reader for each declared struct. The work is done once for each declaration, so keep that in a constant. */
  resolve<const Structs extends Declaration>(declaration: Structs): Resolved<Structs> {
    let resolved = this.#resolved.get(declaration);
    if (resolved === undefined) {
      resolved = resolveDeclaration(this.#table, declaration);
      this.#resolved.set(declaration, resolved);
    }
    if (resolved.missing.length > 0) throw this.#lacks(resolved.missing.join("; no "));
    return resolved.readers as Resolved<Structs>;
  }

  field(struct: string, path: string): ProfileField {
    const field = this.#table.field(struct, path);
    if (field === undefined) throw this.#lacks(`${struct}.${path}`);
    return field;
  }

  hasSymbol(name: string): boolean {
    return this.#table.symbol(name) !== undefined;
  }

  /** For Windows, the distance from the kernel's base. For Linux, the address itself. */
  symbol(name: string): bigint {
    const address = this.#table.symbol(name);
    if (address === undefined) throw this.#lacks(`symbol ${name}`);
    return address;
  }

  #lacks(what: string): VmiError {
    return new VmiError("VMI_NOT_IN_PROFILE", `${this.name} has no ${what}`);
  }
}
