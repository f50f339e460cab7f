import { invalidArgument } from "@guestio/errors";
import { unlessDamaged } from "../errors.ts";

/** Passes over the processes whose id cannot be read. */
export function findProcess<Process extends { readonly id: number }>(
  processes: Iterable<Process>,
  id: number,
): Process | undefined {
  if (!Number.isInteger(id)) throw invalidArgument(`a process id is a whole number, not the ${typeof id} ${id}`);
  for (const process of processes) if (unlessDamaged(() => process.id) === id) return process;
  return undefined;
}
