import { type Disk, originsOf } from "@guestio/disk";

/** How the bytes of a source's files become those that a layer is given. */
export interface View {
  readonly format: string | undefined;
  /** The layers below, as they were typed. */
  readonly layers: readonly string[];
}

/** These give the same bytes whenever their source does. A key file, an overlay or a module can change unseen. */
const REPEATABLE_LAYER = /^\s*(slice|luks|delay|throttle|trace|cache)\s*(:|$)/i;

/** A text that differs whenever the content of `disk` may, or nothing if neither its source nor the user can tell. */
export function versionOf(disk: Disk, view: View, stated: string | undefined): string | undefined {
  const origins = originsOf(disk);
  const isKnown =
    origins.every((origin) => origin?.version !== undefined) &&
    view.layers.every((text) => REPEATABLE_LAYER.test(text));
  return isKnown || stated !== undefined ? JSON.stringify([stated, origins, view]) : undefined;
}
