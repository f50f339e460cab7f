import { type Disk, originsOf } from "@guestio/disk";

/** How the bytes of a source's files become those that a layer is given. */
export interface View {
  readonly format: string | undefined;
  /** The layers below, as they were typed. */
  readonly layers: readonly string[];
  /** Whether those layers give the same bytes whenever their source does. */
  readonly isRepeatable: boolean;
}

/** A text that differs whenever the content of `disk` may, or nothing if neither its source nor the user can tell. */
export function versionOf(disk: Disk, view: View, stated: string | undefined): string | undefined {
  const origins = originsOf(disk);
  const { format, layers, isRepeatable } = view;
  const isKnown = isRepeatable && origins.every((origin) => origin?.version !== undefined);
  return isKnown || stated !== undefined ? JSON.stringify([stated, origins, { format, layers }]) : undefined;
}
