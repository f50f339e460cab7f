// The commands of a CD-ROM drive. Sections are those of MMC-6.
import { countOf, lbaOf, readBlocks, sendShortCapacity, transferOffset } from "../blocks.ts";
import { counted, sparse } from "../bytes.ts";
import { OperationTable, operation, replying, running } from "../operation.ts";
import { PRIMARY_OPERATIONS } from "../primary/commands.ts";
import { invalidField, Senses } from "../sense.ts";
import type { Task } from "../task.ts";
import { configuration } from "./configuration.ts";
import { discInformation, discStructure, tableOfContents, trackInformation } from "./disc.ts";
import type { Drive, MediaEvent } from "./drive.ts";

/** Sections 6.14 and 6.15. */
function read({ disc }: Drive, task: Task): void {
  const count = countOf(task);
  readBlocks(disc, task, transferOffset(disc, task, count), count);
}

const SectorType = { any: 0, mode1: 2 } as const;
const USER_DATA = 0x10;

/** Section 6.19. An image has only the user data of its sectors: no headers, error correction or subchannels. */
function readCd({ disc }: Drive, task: Task): void {
  const type = (task.flags >> 2) & 7;
  if (type !== SectorType.any && type !== SectorType.mode1) throw Senses.illegalModeForThisTrack;
  if (task.byte(9) & ~USER_DATA) throw invalidField(9);
  if (task.byte(10) & 7) throw invalidField(10);
  const count = task.field(6, 3);
  readBlocks(disc, task, transferOffset(disc, task, count), task.byte(9) === USER_DATA ? count : 0);
}

const START = 0x01;
const LOAD_OR_EJECT = 0x02;

/** START STOP UNIT. With a power condition the other bits mean nothing. */
function startStopUnit(drive: Drive, task: Task): void {
  const flags = task.byte(4);
  if (flags >> 4 !== 0 || !(flags & LOAD_OR_EJECT)) return;
  if (flags & START) drive.close();
  else if (drive.isLocked) throw Senses.mediumRemovalPrevented;
  else drive.open();
}

const PREVENT = 0x01;
const PERSISTENT = 0x02;

/** Section 6.13. A persistent prevention is about the drive's button, and this one has none. */
function preventAllow(drive: Drive, task: Task): void {
  if (!(task.byte(4) & PERSISTENT)) drive.isLocked = (task.byte(4) & PREVENT) !== 0;
}

const POLLED = 0x01;
const MEDIA_CLASS = 4;
const SUPPORTED_CLASSES = 1 << MEDIA_CLASS;
const NO_EVENT_AVAILABLE = 0x80;
const EVENT_HEADER_LENGTH = 4;
const EVENT_CODES: Record<MediaEvent, number> = { none: 0, newMedia: 2, mediaRemoval: 3 };

/** Section 6.6. An event is cleared only once there has been room for it. */
function eventStatus(drive: Drive, task: Task): void {
  if (!(task.flags & POLLED)) throw invalidField(1);
  const status = (drive.loaded ? 0x02 : 0) | (drive.isOpen ? 0x01 : 0);
  const data =
    task.byte(4) & SUPPORTED_CLASSES
      ? counted(2, MEDIA_CLASS, SUPPORTED_CLASSES, EVENT_CODES[drive.event], status, 0, 0)
      : counted(2, NO_EVENT_AVAILABLE, SUPPORTED_CLASSES);
  task.send(data, task.field(7, 2));
  if (task.transferred > EVENT_HEADER_LENGTH) drive.event = "none";
}

/** MECHANISM STATUS. There is no changer, so only the door is left to tell of. */
const mechanismStatus = ({ isOpen }: Drive) => sparse(8, { 1: isOpen ? 0x10 : 0 });

const onMedium = { needsMedium: true };
const anyTime = { passesAttention: true };

export const DRIVE_OPERATIONS = new OperationTable<Drive>([
  ...PRIMARY_OPERATIONS,
  operation("1b 01 0000 f3", running(startStopUnit)),
  operation("1e 000000 03", running(preventAllow)),
  operation(
    "25 00 00000000 0000 00",
    running(({ disc }, task) => sendShortCapacity(disc, task)),
    onMedium,
  ),
  operation("28 00 ffffffff 00 ffff", read, onMedium),
  operation("a8 00 ffffffff ffffffff 00", read, onMedium),
  operation("be 1c ffffffff ffffff ff 07", readCd, onMedium),
  // SEEK (10).
  operation(
    "2b 00 ffffffff 000000",
    running(({ disc }, task) => void disc.offsetOf(lbaOf(task), 1)),
    onMedium,
  ),
  operation("43 02 0f 000000 ff ffff", replying(7, 2, tableOfContents), onMedium),
  operation("46 03 ffff 000000 ffff", replying(7, 2, configuration), anyTime),
  operation("4a 01 0000 ff 0000 ffff", running(eventStatus), anyTime),
  // The refused flags ask for other kinds of information, and for the structures of a Blu-ray disc.
  operation("51 07 0000000000 ffff", replying(7, 2, discInformation), { needsMedium: true, refusedFlags: 0x07 }),
  operation("ad 0f 00000000 ff ff ffff 00", replying(8, 2, discStructure), { needsMedium: true, refusedFlags: 0x0f }),
  operation("52 03 ffffffff 00 ffff", replying(7, 2, trackInformation), onMedium),
  // SET CD SPEED: a drive may choose any speed that it has, and this has one.
  operation("bb 00 0000 0000 0000000000", (_, task) => task.resolve()),
  operation("bd 00000000000000 ffff 00", replying(8, 2, mechanismStatus)),
]);
