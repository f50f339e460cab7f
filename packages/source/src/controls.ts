import { Disk, stackOf } from "@guestio/disk";
import { invalidArgument } from "@guestio/errors";
import type { FaultyDisk, OverlayDisk, RecordingDisk, ThrottledDisk, VolatileDisk } from "@guestio/layers";
import type { RbdDisk } from "@guestio/remote";

type ControlsOf<Layer extends Disk> = Record<Exclude<keyof Layer, keyof Disk>, Layer>;

/** The layer that each built-in control belongs to. */
type BuiltInControls = ControlsOf<FaultyDisk> &
  ControlsOf<OverlayDisk> &
  ControlsOf<RbdDisk> &
  ControlsOf<RecordingDisk> &
  ControlsOf<ThrottledDisk> &
  ControlsOf<VolatileDisk>;

/** The disk that each user's layer was given, for those whose backend does not list it in `inner`. */
const unlistedInner = new WeakMap<Disk, Disk>();

export function rememberInner(layer: Disk, inner: Disk): void {
  if (!stackOf(layer).includes(inner)) unlistedInner.set(layer, inner);
}

/** The disks in the stack of `disk`, outermost first, that have a method or property such as `powerCut`. */
export function layersWith<Control extends keyof BuiltInControls>(
  disk: Disk,
  control: Control,
): BuiltInControls[Control][];
/** The same for a layer of your own, whose type you give. */
export function layersWith<Layer extends Disk = never>(
  disk: Disk,
  control: [Layer] extends [never] ? never : Exclude<keyof Layer, keyof Disk>,
): Layer[];
export function layersWith(disk: Disk, control: PropertyKey): Disk[] {
  if (!(disk instanceof Disk)) throw invalidArgument(`layersWith: it looks through a Disk, not ${String(disk)}`);
  if (typeof control !== "string" && typeof control !== "symbol") {
    throw invalidArgument(`layersWith: it needs the name of a control, such as "powerCut", not ${String(control)}`);
  }
  const stack = new Set(stackOf(disk));
  for (const layer of stack) {
    const inner = unlistedInner.get(layer);
    for (const below of inner ? stackOf(inner) : []) stack.add(below);
  }
  return [...stack].filter((layer) => control in layer);
}
