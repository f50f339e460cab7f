/** No struct of a kernel comes near, and a reader allocates this much. */
export const MAX_STRUCT_SIZE = 2 ** 24;
export const MAX_ARRAY_DEPTH = 16;

/** Where a field lies in its struct. */
export interface ProfileField {
  /** Such as "_EPROCESS.Pcb.DirectoryTableBase". */
  readonly name: string;
  readonly offset: number;
  /** In bytes. For a bit field, those of the integer that holds it. */
  readonly size: number;
  readonly bits: { readonly position: number; readonly length: number } | undefined;
}

/** What a profile asks of its format. Each method gives undefined for a name that the table lacks. */
export abstract class ProfileTable {
  abstract structSize(struct: string): number | undefined;
  /** `path` leads through nested structs and unions, as "u.VadFlags.Protection". */
  abstract field(struct: string, path: string): ProfileField | undefined;
  abstract symbol(name: string): bigint | undefined;
}
