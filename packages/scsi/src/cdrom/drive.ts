import { type Disk, withSectorSize } from "@guestio/disk";
import { type SavedState, StateReader } from "@guestio/errors";
import { Medium } from "../blocks.ts";
import { sparse, zeroes } from "../bytes.ts";
import { type Identity, LogicalUnit, type ModePage, type ResetCause } from "../logical-unit.ts";
import type { OperationTable } from "../operation.ts";
import { type Sense, Senses } from "../sense.ts";

export const BLOCK_SIZE = 2048;
/** The blocks of 80 minutes. A larger image is shown as a DVD. */
const MAX_CD_BLOCKS = 80 * 60 * 75;
const MMC_6 = 0x04e0;
/** A tray that can be ejected and locked, as both the capabilities page and the Removable Medium feature put it. */
export const MECHANISM = 0x29;
const LOCKED = 0x02;
const READS_DVD_ROM = 0x08;

const MEDIA_EVENTS = ["none", "newMedia", "mediaRemoval"] as const;
export type MediaEvent = (typeof MEDIA_EVENTS)[number];

const STATE = { kind: "scsi-cdrom", version: 1 };

function discOf(disk: Disk): Medium {
  return new Medium(
    disk.sectorSize > BLOCK_SIZE ? withSectorSize(disk, BLOCK_SIZE, { keepOpen: true }) : disk,
    BLOCK_SIZE,
  );
}

/** A drive with a tray, which reads data CDs and DVDs, as in MMC-6. */
export class Drive extends LogicalUnit {
  readonly identity: Identity = { peripheral: 5, isRemovable: true, product: "CD-ROM", commandSet: MMC_6 };
  readonly modeFlags = 0;
  isOpen = false;
  isLocked = false;
  /** What GET EVENT STATUS NOTIFICATION has yet to report. */
  event: MediaEvent = "none";
  /** What lies in the tray, open or not. */
  #disc: Medium | undefined;

  constructor(disk: Disk | undefined, serial: string, operations: OperationTable<Drive>) {
    super(serial, operations);
    this.#disc = disk && discOf(disk);
  }

  /** For commands that need the medium, which start only while there is one. */
  get disc(): Medium {
    if (this.#disc === undefined) throw Senses.trayClosed;
    return this.#disc;
  }

  get loaded(): "cd" | "dvd" | undefined {
    if (this.whyNotReady()) return undefined;
    return this.disc.blocks > MAX_CD_BLOCKS ? "dvd" : "cd";
  }

  whyNotReady(): Sense | undefined {
    if (this.isOpen) return Senses.trayOpen;
    return this.#disc ? undefined : Senses.trayClosed;
  }

  /** A disc keeps its size. */
  noticeResize(): void {}

  open(): void {
    if (this.loaded) this.event = "mediaRemoval";
    this.isOpen = true;
  }

  close(): void {
    if (!this.isOpen) return;
    this.isOpen = false;
    if (!this.#disc) return;
    this.event = "newMedia";
    this.attend("mediumChanged");
  }

  change(disk: Disk | undefined): void {
    this.open();
    this.#disc = disk && discOf(disk);
    this.close();
  }

  /** MMC-6, section 6.13: a reset ends the prevention of removal. The tray stays, so an ejected installer stays out. */
  override reset(cause: ResetCause): void {
    super.reset(cause);
    this.isLocked = false;
  }

  vitalPages(): [number, Uint8Array][] {
    return [];
  }

  /** Error recovery, and the capabilities page of MMC-3, from which Linux learns what the drive can do. */
  modePages(): ModePage[] {
    return [
      { code: 0x01, current: zeroes(10) },
      { code: 0x2a, current: sparse(26, { 0: READS_DVD_ROM, 4: MECHANISM | (this.isLocked ? LOCKED : 0) }) },
    ];
  }

  /** A multimedia unit has none. */
  blockDescriptor(): Uint8Array {
    return zeroes(0);
  }

  save(): SavedState {
    const { isOpen, isLocked, event } = this;
    return { ...STATE, ...this.saveShared(), blocks: this.#disc?.blocks ?? 0, isOpen, isLocked, event };
  }

  restore(state: unknown): void {
    const saved = StateReader.open(state, STATE.kind, STATE.version);
    saved.expect("blocks", this.#disc?.blocks ?? 0);
    const tray = { isOpen: saved.boolean("isOpen"), isLocked: saved.boolean("isLocked") };
    const event = saved.choice("event", MEDIA_EVENTS);
    this.restoreShared(saved);
    Object.assign(this, tray, { event });
  }
}
