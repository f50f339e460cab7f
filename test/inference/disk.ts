import { expectTypeOf } from "vitest";
import {
  backendOver,
  Disk,
  type FaultyDisk,
  forward,
  type LayerModule,
  layersWith,
  type OverlayDisk,
  type VolatileDisk,
} from "../../entries/disk.ts";

declare const disk: Disk;
interface CountingDisk extends Disk {
  reset(): void;
}

expectTypeOf(layersWith(disk, "powerCut")).toEqualTypeOf<VolatileDisk[]>();
expectTypeOf(layersWith(disk, "commit")).toEqualTypeOf<OverlayDisk[]>();
expectTypeOf(layersWith(disk, "inject")).toEqualTypeOf<FaultyDisk[]>();
expectTypeOf(layersWith<CountingDisk>(disk, "reset")).toEqualTypeOf<CountingDisk[]>();

// @ts-expect-error: no built-in layer has this control.
layersWith(disk, "powercut");
// @ts-expect-error: nor has this layer.
layersWith<CountingDisk>(disk, "rest");

export const layer: LayerModule = (inner, { name }) =>
  new Disk(backendOver(inner, { name, start: (request, completion) => forward(inner, request, completion) }));
