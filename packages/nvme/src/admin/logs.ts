// Section 5.14.1.
import { hex } from "@guestio/errors";
import { field, struct, u8, u16le, u64le, utf8 } from "@guestio/layout";
import { refusal } from "../errors.ts";
import { Temperature } from "../health.ts";
import type { Traffic } from "../namespace.ts";
import { AdminOpcode, ALL_NAMESPACES, IoOpcode, LogId, Status } from "../protocol.ts";
import type { Subsystem } from "../subsystem.ts";
import type { AsyncEvents } from "./events.ts";
import { EventBit, type Features } from "./features.ts";
import { FIRMWARE_REVISION, namespaceList } from "./identify.ts";

/** The low half of a counter of 128 bits. */
const counterAt = (offset: number) => field(u64le, { offset });

/** Section 5.14.1.2. */
const healthLog = struct(
  "smart_log",
  {
    criticalWarning: u8,
    temperature: u16le,
    sparePercent: u8,
    dataUnitsRead: counterAt(32),
    dataUnitsWritten: counterAt(48),
    reads: counterAt(64),
    writes: counterAt(80),
    busyMinutes: counterAt(96),
    powerCycles: counterAt(112),
    powerOnHours: counterAt(128),
    unsafeShutdowns: counterAt(144),
    mediaErrors: counterAt(160),
    errors: counterAt(176),
  },
  { size: 512 },
);
const DATA_UNIT = 1000 * 512;

/** Section 5.14.1.3. */
const firmwareLog = struct("firmware_log", { activeSlot: u8, revision: field(utf8(8), { offset: 8 }) }, { size: 512 });

/** Section 5.14.1.5: a dword for each admin opcode, and then one for each IO opcode. */
const Effect = { supported: 1, changesBlocks: 2 } as const;
const IO_EFFECTS = 1024;

export interface LogSources {
  readonly subsystem: Subsystem;
  readonly features: Features;
  readonly events: AsyncEvents;
}

export function logPage(sources: LogSources, log: number, namespaceId: number): Uint8Array {
  switch (log) {
    case LogId.errors:
      return sources.subsystem.health.errorLog;
    case LogId.health:
      return describeHealth(sources, namespaceId);
    case LogId.firmware:
      return firmwareLog.encode({ activeSlot: 1, revision: FIRMWARE_REVISION });
    case LogId.changedNamespaces:
      return namespaceList([...sources.events.changedNamespaces].sort((left, right) => left - right));
    case LogId.effects:
      return describeEffects();
    default:
      throw refusal(Status.invalidLogPage, `there is no log page ${hex(log)}`);
  }
}

function describeHealth({ subsystem, features }: LogSources, namespaceId: number): Uint8Array {
  const namespaces = subsystem.namespacesNamed(namespaceId || ALL_NAMESPACES);
  const total = (key: keyof Traffic) => namespaces.reduce((sum, { traffic }) => sum + traffic[key], 0);
  const { counts, busy, powered } = subsystem.health;
  return healthLog.encode({
    // A warning has the same bit as its event.
    criticalWarning: features.hasTemperatureWarning ? EventBit.temperature : 0,
    temperature: Temperature.now,
    sparePercent: 100,
    dataUnitsRead: BigInt(Math.ceil(total("bytesRead") / DATA_UNIT)),
    dataUnitsWritten: BigInt(Math.ceil(total("bytesWritten") / DATA_UNIT)),
    reads: BigInt(total("reads")),
    writes: BigInt(total("writes")),
    busyMinutes: BigInt(Math.floor(busy.elapsedMs / 60_000)),
    powerCycles: BigInt(counts.powerCycles),
    powerOnHours: BigInt(Math.floor(powered.elapsedMs / 3_600_000)),
    unsafeShutdowns: BigInt(counts.unsafeShutdowns),
    mediaErrors: BigInt(counts.mediaErrors),
    errors: BigInt(counts.errors),
  });
}

function describeEffects(): Uint8Array {
  const page = new Uint8Array(4096);
  for (const opcode of Object.values(AdminOpcode)) page[4 * opcode] = Effect.supported;
  for (const opcode of Object.values(IoOpcode)) {
    const changesBlocks = opcode !== IoOpcode.read && opcode !== IoOpcode.flush;
    page[IO_EFFECTS + 4 * opcode] = Effect.supported | (changesBlocks ? Effect.changesBlocks : 0);
  }
  return page;
}
