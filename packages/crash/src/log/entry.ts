export interface LogEntry {
  /** The entry's place in the log, from 0. */
  readonly number: number;
  /** An `empty` entry does nothing. A flush that failed leaves one. */
  readonly kind: "write" | "zeroes" | "discard" | "flush" | "mark" | "empty";
  readonly offset: number;
  readonly length: number;
  /** The change was durable when it completed. */
  readonly fua: boolean;
  /** The entry made the entries before it durable. The kernel logs writes that do so. */
  readonly flush: boolean;
  /** The text of a mark. */
  readonly text?: string;
}

export interface WriteLog {
  readonly sectorSize: number;
  readonly entries: readonly LogEntry[];
  /** How many entries the log counts but does not hold, as it was cut off. */
  readonly missing: number;
}

export const isChange = ({ length }: LogEntry): boolean => length > 0;
