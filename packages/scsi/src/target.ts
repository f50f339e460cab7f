import { invalidArgument, type SavedState, StateReader } from "@guestio/errors";
import type { ScsiCdrom } from "./cdrom/cdrom.ts";
import type { ScsiDisk } from "./disk/disk.ts";
import type { LogicalUnit } from "./logical-unit.ts";
import { answerForMissingUnit } from "./primary/commands.ts";
import { execute, type ScsiCommand, type ScsiData, type ScsiResult, Task, type TaskRouter } from "./task.ts";
import { logicalUnitOf, ScsiUnit } from "./unit.ts";

/** SAM-5, section 4.7: as many as peripheral device addressing has, which every initiator understands. */
const MAX_UNITS = 256;
const STATE = { kind: "scsi-target", version: 1 };

function checkUnits(units: readonly ScsiUnit[]): void {
  if (!Array.isArray(units) || units.length < 1 || units.length > MAX_UNITS) {
    const given = Array.isArray(units) ? `${units.length}` : String(units);
    throw invalidArgument(`ScsiTarget: it takes a list of 1 to ${MAX_UNITS} units, not ${given}`);
  }
  const serials = new Set<string>();
  for (const [lun, unit] of units.entries()) {
    if (!(unit instanceof ScsiUnit)) throw invalidArgument(`ScsiTarget: LUN ${lun} is no ScsiDisk or ScsiCdrom`);
    if (units.indexOf(unit) < lun) throw invalidArgument(`ScsiTarget: LUN ${lun} is LUN ${units.indexOf(unit)} again`);
    // A guest takes two units with one name for two paths to one disk, and spreads its writes over both.
    const { serial } = logicalUnitOf(unit);
    if (serials.has(serial)) throw invalidArgument(`ScsiTarget: two units have the serial "${serial}"`);
    if (serial !== "") serials.add(serial);
  }
}

/** Logical units, each with its place in the list as its LUN. */
export class ScsiTarget {
  readonly units: readonly (ScsiDisk | ScsiCdrom)[];
  readonly #router: TaskRouter;

  constructor(units: readonly (ScsiDisk | ScsiCdrom)[]) {
    checkUnits(units);
    this.units = Object.freeze([...units]);
    const logicalUnits = units.map(logicalUnitOf);
    this.#router = {
      lunCount: units.length,
      route(lun, task) {
        const unit: LogicalUnit | undefined = logicalUnits[lun];
        if (unit === undefined) answerForMissingUnit(task);
        else unit.start(task);
      },
    };
  }

  /** Carries out a command. It rejects only for a wrong call, and a LUN that does not exist is none. */
  async execute(lun: number, cdb: Uint8Array, data: ScsiData = {}): Promise<ScsiResult> {
    if (!Number.isInteger(lun)) throw invalidArgument(`execute: the LUN must be an integer, not ${String(lun)}`);
    return execute(this.#router, lun, cdb, data);
  }

  /** The way without a promise: a transport keeps one of these for each command in flight. `onEnd` must not throw. */
  newCommand(onEnd: () => void): ScsiCommand {
    if (typeof onEnd !== "function") throw invalidArgument("newCommand: onEnd must be a function");
    return new Task(this.#router, onEnd);
  }

  /** The state of every unit, while no command is in flight. */
  save(): SavedState {
    return { ...STATE, units: this.units.map((unit) => unit.save()) };
  }

  /** Takes the state of a target with units of the same shape. Otherwise it throws `BAD_STATE`, and changes nothing. */
  restore(state: unknown): void {
    const { units } = this;
    const saved = StateReader.open(state, STATE.kind, STATE.version);
    const states = saved.list("units", units.length, units.length, (list, lun) => list.unchecked(lun));
    const before = units.map((unit) => unit.save());
    try {
      for (const [lun, unit] of units.entries()) unit.restore(states[lun]);
    } catch (error) {
      for (const [lun, unit] of units.entries()) unit.restore(before[lun]);
      throw error;
    }
  }
}
