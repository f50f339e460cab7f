// The commands of a disk. Sections are those of SBC-3.
import { countOf, lbaOf, sendShortCapacity } from "../blocks.ts";
import { type Operation, OperationTable, operation, replying, running, type Start } from "../operation.ts";
import { PRIMARY_OPERATIONS } from "../primary/commands.ts";
import { invalidField } from "../sense.ts";
import type { Task } from "../task.ts";
import type { BlockDevice } from "./block-device.ts";
import { longCapacityOf } from "./pages.ts";
import { getLbaStatus, unmap, writeSame } from "./provisioning.ts";
import { read, verify, write, writeAndVerify } from "./transfers.ts";

/** RDPROTECT, WRPROTECT or VRPROTECT. Section 4.22: a unit without protection information refuses them. */
const PROTECT = 0xe0;
/** Of WRITE SAME: ANCHOR, and the obsolete PBDATA and LBDATA, which would change what is written. */
const ODD_SAME = 0x16;
const ANCHOR = 0x01;
const RELATIVE_ADDRESS = 0x01;
const StartFlag = { start: 0x01, loadOrEject: 0x02, noFlush: 0x04 } as const;

/** The address, the count and the group, in CDBs of each length. */
const RANGE = { 10: "ffffffff 00 ffff", 12: "ffffffff ffffffff 00", 16: "ffffffffffffffff ffffffff 00" } as const;

/** A command that exists in several lengths, given as its operation code for each. */
const inLengths = (
  codes: { [Length in keyof typeof RANGE]?: string },
  flags: string,
  start: Start<BlockDevice>,
  refusedFlags = 0,
) =>
  ([10, 12, 16] as const).flatMap((length) =>
    codes[length]
      ? operation(`${codes[length]} ${flags} ${RANGE[length]}`, start, { needsMedium: true, refusedFlags })
      : [],
  );

function checkRange({ medium }: BlockDevice, task: Task): void {
  medium.offsetOf(lbaOf(task), countOf(task));
}

/** Section 5.26. The whole disk is flushed. IMMED is not heeded, as a failure could then be told to nobody. */
function synchronizeCache(unit: BlockDevice, task: Task): void {
  checkRange(unit, task);
  unit.cache.synchronize(task);
}

/** Section 5.25. There is no motor, so all that a stop does is to flush, and the disk stays ready. */
function startStopUnit({ cache }: BlockDevice, task: Task): Promise<void> | void {
  const flags = task.byte(4);
  const hasPowerCondition = flags >> 4 !== 0;
  if (!hasPowerCondition && flags & StartFlag.loadOrEject) throw invalidField(4);
  const isStart = !hasPowerCondition && flags & StartFlag.start;
  if (!isStart && !(flags & StartFlag.noFlush)) return cache.flushFor(task);
}

const onMedium = { needsMedium: true };
const serviceAction = { needsMedium: true, hasServiceAction: true };

const ALWAYS: readonly Operation<BlockDevice>[] = [
  ...PRIMARY_OPERATIONS,
  operation("08 1fffff ff", read, onMedium),
  operation("0a 1fffff ff", write, onMedium),
  ...inLengths({ 10: "28", 12: "a8", 16: "88" }, "f8", read, PROTECT),
  ...inLengths({ 10: "2a", 12: "aa", 16: "8a" }, "f8", write, PROTECT),
  ...inLengths({ 10: "2f", 12: "af", 16: "8f" }, "f6", running(verify), PROTECT),
  ...inLengths({ 10: "2e", 12: "ae", 16: "8e" }, "f6", running(writeAndVerify), PROTECT),
  ...inLengths({ 10: "35", 16: "91" }, "00", synchronizeCache),
  // PRE-FETCH, section 5.8: GOOD says that not all of the blocks were put in the cache.
  ...inLengths({ 10: "34", 16: "90" }, "02", running(checkRange)),
  ...inLengths({ 10: "41" }, "f8", writeSame, PROTECT | ODD_SAME | RELATIVE_ADDRESS),
  ...inLengths({ 16: "93" }, "f9", writeSame, PROTECT | ODD_SAME),
  operation("1b 01 00 00 f7", running(startStopUnit)),
  // PREVENT ALLOW MEDIUM REMOVAL, section 5.10: the medium cannot be removed either way.
  operation("1e 000000 03", (_, task) => task.resolve()),
  operation(
    "25 00 00000000 0000 00",
    running(({ medium }, task) => sendShortCapacity(medium, task)),
    onMedium,
  ),
  operation(
    "9e 10 0000000000000000 ffffffff 00",
    replying(10, 4, ({ medium }) => longCapacityOf(medium)),
    serviceAction,
  ),
  operation("9e 12 ffffffffffffffff ffffffff 00", running(getLbaStatus), serviceAction),
];

export const FULL_OPERATIONS = new OperationTable(ALWAYS);
export const THIN_OPERATIONS = new OperationTable([
  ...ALWAYS,
  operation("42 01 00000000 00 ffff", unmap, { needsMedium: true, refusedFlags: ANCHOR }),
]);
