import { allParts } from "../parts.ts";
import type { DirtyBitmaps } from "./dirty-bitmaps.ts";

/** Gives `to` each consistent bitmap of `from`, as it is during the call, in place of any of the same name. */
export async function copyDirtyBitmaps(from: DirtyBitmaps, to: DirtyBitmaps): Promise<void> {
  const present = new Set(to.list().map(({ name }) => name));
  const steps: Promise<void>[] = [];
  for (const { name, granularity, enabled, inconsistent } of from.list()) {
    if (inconsistent) continue;
    const bits = from.copy(name);
    if (present.has(name)) steps.push(to.remove(name));
    steps.push(to.add(name, { granularity, enabled }), to.merge(name, bits));
  }
  await allParts(steps);
}
