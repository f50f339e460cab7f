/** A write, zeroing or discard that a power cut did not leave whole. */
export interface LostChange {
  /** How many changes the layer took before it. */
  readonly number: number;
  readonly kind: "write" | "writeZeroes" | "discard";
  readonly offset: number;
  readonly length: number;
  /** The ranges of it that survived. There are some only if it was torn. */
  readonly kept: readonly { readonly offset: number; readonly length: number }[];
}

export interface PowerCut {
  readonly seed: number;
  /** How many changes it could have lost. */
  readonly unflushed: number;
  readonly lost: readonly LostChange[];
}

const MOST_LISTED = 8;

export function describeCut({ seed, unflushed, lost }: PowerCut): string {
  const listed = lost
    .slice(0, MOST_LISTED)
    .map(
      ({ kind, offset, length, kept }) =>
        `${kept.length > 0 ? "torn " : ""}${kind} of ${length} bytes at offset ${offset}`,
    );
  if (lost.length > MOST_LISTED) listed.push(`and ${lost.length - MOST_LISTED} more`);
  const list = lost.length > 0 ? `: ${listed.join(", ")}` : "";
  return `a power cut with seed ${seed} lost or tore ${lost.length} of ${unflushed} unflushed changes${list}`;
}
