// The commands of SPC-4, which every unit has.
import { bigEndian, join, zeroes } from "../bytes.ts";
import type { Identity, LogicalUnit } from "../logical-unit.ts";
import { type Operation, OperationTable, operation, replying, running } from "../operation.ts";
import { invalidField, type Sense, Senses } from "../sense.ts";
import type { Task } from "../task.ts";
import { EVPD, inquiry, standardInquiry } from "./inquiry.ts";
import { modeSelect, modeSense } from "./mode.ts";
import { supportedOperations } from "./supported-operations.ts";

const DESCRIPTOR_FORMAT = 0x01;
const SAVE_PAGES = 0x01;
/** CMDDT, with which earlier versions asked about a command. */
const COMMAND_DATA = 0x02;
const LUN_LENGTH = 8;
const Select = { ordinary: 0, wellKnown: 1, all: 2 } as const;

const INQUIRY = "12 01 ff ffff";
const REQUEST_SENSE = "03 01 0000 ff";

/** Section 6.33. The units are all ordinary ones, and have peripheral device addresses. */
function reportLuns(_: unknown, task: Task): Uint8Array {
  if (task.byte(2) > Select.all) throw invalidField(2);
  const count = task.byte(2) === Select.wellKnown ? 0 : task.router.lunCount;
  const luns = Array.from({ length: count }, (_, lun) => join(0, lun, zeroes(LUN_LENGTH - 2)));
  return join(bigEndian(count * LUN_LENGTH, 4), zeroes(4), ...luns);
}

const REPORT_LUNS = operation("a0 00 ff 000000 ffffffff 00", replying(6, 4, reportLuns), { passesAttention: true });

const inAskedFormat = (sense: Sense, task: Task) =>
  task.flags & DESCRIPTOR_FORMAT ? sense.inDescriptorFormat() : sense.inFixedFormat();

/** Section 6.39. A failed command has had its sense with its status, so only the state of the unit is left to tell. */
function requestSense(unit: LogicalUnit, task: Task): void {
  task.send(inAskedFormat(unit.firstAttention ?? unit.whyNotReady() ?? Senses.none, task), task.byte(4));
  unit.takeAttention();
}

export const PRIMARY_OPERATIONS: readonly Operation<LogicalUnit>[] = [
  // TEST UNIT READY, section 6.47, is nothing but the checks that come before any command.
  operation("00 00000000", (_, task) => task.resolve(), { needsMedium: true }),
  operation(REQUEST_SENSE, running(requestSense), { passesAttention: true }),
  operation(INQUIRY, replying(3, 2, inquiry), { passesAttention: true, refusedFlags: COMMAND_DATA }),
  operation("15 11 0000 ff", running(modeSelect), { refusedFlags: SAVE_PAGES }),
  operation("55 11 0000000000 ffff", running(modeSelect), { refusedFlags: SAVE_PAGES }),
  operation("1a 08 ff ff ff", running(modeSense)),
  operation("5a 18 ff ff 000000 ffff", running(modeSense)),
  REPORT_LUNS,
  operation("a3 0c 87 ff ffff ffffffff 00", replying(6, 4, supportedOperations), { hasServiceAction: true }),
];

/** Section 6.6.2: the peripheral qualifier 011b and the type 1Fh say that there can be no unit here. */
const NO_UNIT: Identity = { peripheral: 0x7f, isRemovable: false, product: "", commandSet: 0 };

function inquiryOfNoUnit(_: undefined, task: Task): Uint8Array {
  if (task.flags & EVPD) throw Senses.logicalUnitNotSupported;
  if (task.byte(2) !== 0) throw invalidField(2);
  return standardInquiry(NO_UNIT);
}

const WITHOUT_UNIT: OperationTable<undefined> = new OperationTable<undefined>([
  operation(INQUIRY, replying(3, 2, inquiryOfNoUnit)),
  operation(
    REQUEST_SENSE,
    replying(4, 1, (_, task) => inAskedFormat(Senses.logicalUnitNotSupported, task)),
  ),
  REPORT_LUNS,
]);

/** SAM-5, section 5.11. */
export function answerForMissingUnit(task: Task): void {
  const found = WITHOUT_UNIT.find(task.code, 0);
  if (found === undefined) throw Senses.logicalUnitNotSupported;
  WITHOUT_UNIT.check(found, task);
  found.start(undefined, task);
}
