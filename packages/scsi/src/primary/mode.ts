// MODE SENSE and MODE SELECT: SPC-4, sections 6.11 to 6.14, with the parameters of section 7.5.
import { allParts } from "@guestio/disk";
import { hasSixBytes } from "../blocks.ts";
import { bigEndian, counted, join, zeroes } from "../bytes.ts";
import type { LogicalUnit, ModePage } from "../logical-unit.ts";
import { invalidField, invalidParameter, Senses } from "../sense.ts";
import type { Task } from "../task.ts";

const DISABLE_BLOCK_DESCRIPTORS = 0x08;
const LONG_LBA_ACCEPTED = 0x10;
const LONG_LBA = 0x01;
const PAGE_FORMAT = 0x10;
const PAGE_CODE = 0x3f;
const SUBPAGE_FORMAT = 0x40;
const ALL_PAGES = 0x3f;
const ALL_SUBPAGES = 0xff;
const PageControl = { current: 0, changeable: 1, defaults: 2, saved: 3 } as const;
const PAGE_HEADER_LENGTH = 2;

const headerLengthFor = (task: Task) => (hasSixBytes(task) ? 4 : 8);
const lengthFieldOf = (task: Task) => (hasSixBytes(task) ? task.byte(4) : task.field(7, 2));

function valuesOf({ current, change }: ModePage, control: number): Uint8Array {
  if (control === PageControl.changeable) return change?.mask ?? zeroes(current.length);
  return control === PageControl.defaults ? (change?.defaults ?? current) : current;
}

export function modeSense(unit: LogicalUnit, task: Task): void {
  const [control, code, subpage] = [task.byte(2) >> 6, task.byte(2) & PAGE_CODE, task.byte(3)];
  // Section 6.13.1: values that cannot be saved, and pages that do not exist, are refused.
  if (control === PageControl.saved) throw Senses.savingParametersNotSupported;
  const pages = unit.modePages().filter((page) => code === ALL_PAGES || page.code === code);
  if (pages.length === 0) throw invalidField(2);
  if (subpage !== 0 && subpage !== ALL_SUBPAGES) throw invalidField(3);

  const isLong = !hasSixBytes(task) && (task.flags & LONG_LBA_ACCEPTED) !== 0;
  const descriptor = task.flags & DISABLE_BLOCK_DESCRIPTORS ? zeroes(0) : unit.blockDescriptor(isLong);
  const encoded = pages.map((page) => join(page.code, counted(1, valuesOf(page, control))));
  // Section 7.5.5. The first byte after the length is the medium type.
  const longFlag = isLong && descriptor.length > 0 ? LONG_LBA : 0;
  const data = hasSixBytes(task)
    ? counted(1, 0, unit.modeFlags, descriptor.length, descriptor, ...encoded)
    : counted(2, 0, unit.modeFlags, longFlag, 0, bigEndian(descriptor.length, 2), descriptor, ...encoded);
  task.send(data, lengthFieldOf(task));

  let pageStart = headerLengthFor(task) + descriptor.length;
  for (const { current, change } of control === PageControl.current ? pages : []) {
    if (task.transferred > pageStart + PAGE_HEADER_LENGTH) change?.onRead();
    pageStart += PAGE_HEADER_LENGTH + current.length;
  }
}

/** Gives the offset of the first page. SBC-3, section 6.5.2: a count of zero leaves the capacity as it is. */
function checkHeader(unit: LogicalUnit, task: Task, list: Buffer): number {
  const start = headerLengthFor(task);
  if (list.length < start) throw Senses.parameterListLengthError;
  const length = hasSixBytes(task) ? list.readUInt8(3) : list.readUInt16BE(6);
  if (length === 0) return start;
  if (list.length < start + length) throw Senses.parameterListLengthError;
  const isLong = !hasSixBytes(task) && (list.readUInt8(4) & LONG_LBA) !== 0;
  const ours = unit.blockDescriptor(isLong);
  const withoutCount = Uint8Array.from(ours).fill(0, 0, ours.length / 2);
  const given = list.subarray(start, start + length);
  if (!given.equals(ours) && !given.equals(withoutCount)) throw invalidParameter(start);
  return start + length;
}

/** Section 6.11: the whole list is checked before anything changes. */
export function modeSelect(unit: LogicalUnit, task: Task): Promise<void> | void {
  if (lengthFieldOf(task) === 0) return;
  const list = task.receive(lengthFieldOf(task));
  const pages = unit.modePages();
  const selected = new Map<ModePage, Uint8Array>();
  for (let at = checkHeader(unit, task, list); at < list.length; ) {
    if (!(task.flags & PAGE_FORMAT)) throw invalidField(1);
    const start = at + PAGE_HEADER_LENGTH;
    if (start > list.length) throw Senses.parameterListLengthError;
    const page = pages.find(({ code }) => code === (list.readUInt8(at) & (PAGE_CODE | SUBPAGE_FORMAT)));
    if (page === undefined) throw invalidParameter(at);
    const { current } = page;
    if (list[at + 1] !== current.length) throw invalidParameter(at + 1);
    const values = list.subarray(start, start + current.length);
    if (values.length < current.length) throw Senses.parameterListLengthError;
    const mask = valuesOf(page, PageControl.changeable);
    const fixed = current.findIndex(
      (byte, index) => ((byte ^ values.readUInt8(index)) & ~(mask[index] as number)) !== 0,
    );
    if (fixed >= 0) throw invalidParameter(start + fixed);
    selected.set(page, values);
    at = start + current.length;
  }
  const work = [...selected].map(([page, values]) => page.change?.apply(values, task));
  if (work.some((each) => each !== undefined)) return allParts(work);
}
