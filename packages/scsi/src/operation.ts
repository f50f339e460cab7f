import { follow } from "@guestio/disk";
import { invalidField, Senses } from "./sense.ts";
import type { Task } from "./task.ts";

/** Ends the task, now or later, or throws. */
export type Start<Unit> = (unit: Unit, task: Task) => void;

interface Traits {
  /** Its operation code is shared, and the low five bits of byte 1 tell it from the others. */
  readonly hasServiceAction?: boolean;
  /** The bits of byte 1 that ask for something that we lack, such as protection information. */
  readonly refusedFlags?: number;
  /** SAM-5, section 5.14: it neither reports nor clears a unit attention. */
  readonly passesAttention?: boolean;
  readonly needsMedium?: boolean;
}

/** One kind of command. */
export interface Operation<Unit> extends Required<Traits> {
  /** SPC-4, section 6.35.3: a CDB with the operation code, the service action, and each other bit that is looked at. */
  readonly usage: Uint8Array;
  start(unit: Unit, task: Task): void;
}

export const SERVICE_ACTION = 0x1f;
/** SAM-5, section 5.2: NACA, and the LINK of earlier versions. */
const REFUSED_CONTROL = 0x05;

/** `usage` is in hexadecimal, with a space between fields, and without the control byte. */
export function operation<Unit>(usage: string, start: Start<Unit>, traits: Traits = {}): Operation<Unit> {
  const { hasServiceAction = false, refusedFlags = 0, passesAttention = false, needsMedium = false } = traits;
  const bytes = Buffer.from(`${usage.replaceAll(" ", "")}00`, "hex");
  return { usage: bytes, start, hasServiceAction, refusedFlags, passesAttention, needsMedium };
}

/** For a command that ends when `run` returns, or when its promise settles. */
export const running =
  <Unit>(run: (unit: Unit, task: Task) => Promise<void> | void): Start<Unit> =>
  (unit, task) =>
    follow(run(unit, task), task);

/** For a command that only returns data. Its allocation length is `size` bytes from byte `at` of the CDB. */
export const replying = <Unit>(at: number, size: number, build: (unit: Unit, task: Task) => Uint8Array) =>
  running<Unit>((unit, task) => task.send(build(unit, task), task.field(at, size)));

/** The commands of one kind of unit. */
export class OperationTable<Unit> {
  /** By operation code, and then by service action. */
  readonly all: readonly Operation<Unit>[];
  readonly #byCode: Operation<Unit>[][] = Array.from({ length: 256 }, () => []);

  constructor(operations: readonly Operation<Unit>[]) {
    this.all = operations.toSorted((left, right) => Buffer.compare(left.usage, right.usage));
    for (const each of this.all) this.withCode(each.usage[0] as number).push(each);
  }

  withCode(code: number): Operation<Unit>[] {
    return this.#byCode[code] as Operation<Unit>[];
  }

  find(code: number, serviceAction: number): Operation<Unit> | undefined {
    const candidates = this.withCode(code);
    if (candidates.length === 0) return undefined;
    const first = candidates[0] as Operation<Unit>;
    return first.hasServiceAction ? withAction(candidates, serviceAction) : first;
  }

  /** Refuses a CDB that `find` found nothing for, or that asks for more than its operation does. */
  check(found: Operation<Unit> | undefined, task: Task): asserts found {
    // SPC-4, section 4.2.5.2: an unknown service action is a wrong field of a known command.
    if (found === undefined) throw this.withCode(task.code).length > 0 ? invalidField(1) : Senses.invalidOperationCode;
    const controlAt = found.usage.length - 1;
    if (task.cdbLength <= controlAt) throw Senses.invalidFieldInCommandUnit;
    if (task.flags & found.refusedFlags) throw invalidField(1);
    if (task.byte(controlAt) & REFUSED_CONTROL) throw invalidField(controlAt);
  }
}

const withAction = <Unit>(candidates: Operation<Unit>[], serviceAction: number) =>
  candidates.find(({ usage }) => usage[1] === serviceAction);
