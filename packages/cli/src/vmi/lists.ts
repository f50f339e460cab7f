import { GuestioError } from "@guestio/errors";
import type { AddressSpace, WalkOptions } from "@guestio/vmi";
import type { Listing } from "./listing.ts";
import type { Column } from "./rows.ts";

export type ListName = "ps" | "threads" | "regions" | "handles" | "modules";

/** What the lists need of `Linux` and of `Windows`. */
interface System<Process> {
  readonly space: AddressSpace;
  processes(options: WalkOptions): Iterable<Process>;
  process(id: number, options: WalkOptions): Process | undefined;
}

export type PrintList<Guest> = (listing: Listing, guest: Guest, pid: number | undefined) => Promise<void>;

export function processOf<Process>(system: System<Process>, pid: number, options: WalkOptions): Process {
  const process = system.process(pid, options);
  if (process === undefined) throw new GuestioError("ESRCH", `${system.space.memory.name}: there is no process ${pid}`);
  return process;
}

function chosen<Process>(system: System<Process>, pid: number | undefined, options: WalkOptions): Iterable<Process> {
  return pid === undefined ? system.processes(options) : [processOf(system, pid, options)];
}

export function ofProcesses<Process>(columns: readonly Column<Process>[]): PrintList<System<Process>> {
  return (listing, system, pid) => listing.print(columns, chosen(system, pid, listing.walkOptions));
}

/** A list of what processes own. Each row starts with the id and the name of its process. */
export function ofEachProcess<Process extends { readonly id: number; readonly name: string }, Item>(
  itemsOf: (process: Process, options: WalkOptions) => Iterable<Item>,
  itemColumns: readonly Column<Item>[],
): PrintList<System<Process>> {
  type Owned = { readonly process: Process; readonly item: Item };
  const columns: Column<Owned>[] = [
    { key: "pid", title: "PID", read: ({ process }) => process.id },
    { key: "process", title: "PROCESS", read: ({ process }) => process.name },
    ...itemColumns.map((column) => ({ ...column, read: ({ item }: Owned) => column.read(item) })),
  ];
  function* owned(listing: Listing, processes: Iterable<Process>) {
    for (const process of processes) {
      listing.checkEffort();
      for (const item of itemsOf(process, listing.walkOptions)) yield { process, item };
    }
  }
  return (listing, system, pid) => listing.print(columns, owned(listing, chosen(system, pid, listing.walkOptions)));
}
