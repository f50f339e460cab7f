// REPORT SUPPORTED OPERATION CODES: SPC-4, section 6.35. It is read off the table that serves the commands.
import { bigEndian, counted, join, zeroes } from "../bytes.ts";
import type { LogicalUnit } from "../logical-unit.ts";
import { invalidField } from "../sense.ts";
import type { Task } from "../task.ts";

const RETURN_TIMEOUTS = 0x80;
const Report = { all: 0, byCode: 1, byCodeAndAction: 2, byEither: 3 } as const;
const Support = { none: 1, standard: 3 } as const;
/** Section 6.35.4: zero stands for no stated timeout, and how long a command takes is up to the disk. */
const NO_TIMEOUTS = counted(2, zeroes(10));

export function supportedOperations({ operations }: LogicalUnit, task: Task): Uint8Array {
  const report = task.byte(2) & 0x07;
  const hasTimeouts = (task.byte(2) & RETURN_TIMEOUTS) !== 0;
  const timeouts = hasTimeouts ? NO_TIMEOUTS : zeroes(0);
  if (report === Report.all) {
    // Section 6.35.2.
    const descriptors = operations.all.map(({ usage, hasServiceAction }) => {
      const action = bigEndian(hasServiceAction ? (usage[1] as number) : 0, 2);
      const flags = (Number(hasTimeouts) << 1) | Number(hasServiceAction);
      return join(usage.subarray(0, 1), 0, action, 0, flags, bigEndian(usage.length, 2), timeouts);
    });
    return counted(4, ...descriptors);
  }

  // Section 6.35.1: the question has to fit the operation code, which has service actions or has none.
  const [code, action] = [task.byte(3), task.field(4, 2)];
  const hasActions = operations.withCode(code)[0]?.hasServiceAction;
  const misfits = report === Report.byCode ? hasActions : report === Report.byCodeAndAction && hasActions === false;
  if (misfits || report > Report.byEither) throw invalidField(2);
  const isNoAction = report === Report.byEither && !hasActions && action !== 0;
  const found = isNoAction ? undefined : operations.find(code, action);
  // Section 6.35.3.
  if (found === undefined) return join(0, Support.none, zeroes(2));
  return join(0, (Number(hasTimeouts) << 7) | Support.standard, counted(2, found.usage), timeouts);
}
