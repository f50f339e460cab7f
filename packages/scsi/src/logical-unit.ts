import type { SavedState, StateReader } from "@guestio/errors";
import { type OperationTable, SERVICE_ACTION } from "./operation.ts";
import { ATTENTIONS, type Sense } from "./sense.ts";
import type { Task } from "./task.ts";

export type Attention = keyof typeof ATTENTIONS;
/** SAM-5, section 6.3. Each has a unit attention of its own. */
export type ResetCause = "hardReset" | "logicalUnitReset" | "nexusLoss";

const ATTENTION_ORDER = Object.keys(ATTENTIONS) as Attention[];

/** What INQUIRY says of a kind of unit. */
export interface Identity {
  /** SPC-4, section 6.6.2: the peripheral qualifier and the device type. */
  readonly peripheral: number;
  readonly isRemovable: boolean;
  readonly product: string;
  /** The version descriptor of its command set. */
  readonly commandSet: number;
}

/** SPC-4, section 7.5. Neither array has the two bytes of the page's header. */
export interface ModePage {
  readonly code: number;
  readonly current: Uint8Array;
  /** These are for a page that can be changed. */
  readonly change?: {
    readonly mask: Uint8Array;
    readonly defaults: Uint8Array;
    apply(values: Uint8Array, task: Task): Promise<void> | void;
    /** The initiator has been sent the current values. */
    onRead(): void;
  };
}

/** What a disk and a CD-ROM drive share: the way from a CDB to its operation, and the unit attentions on that way. */
export abstract class LogicalUnit {
  abstract readonly identity: Identity;
  /** Those of its own kind. */
  readonly operations: OperationTable<LogicalUnit>;
  readonly serial: string;
  readonly #attentions = new Set<Attention>();

  constructor(serial: string, operations: OperationTable<LogicalUnit>) {
    this.operations = operations;
    this.serial = serial;
  }

  /** Why the medium cannot be used, if it cannot. */
  abstract whyNotReady(): Sense | undefined;
  /** Raises a unit attention if the capacity is not what it was at the last call. */
  abstract noticeResize(): void;
  /** By page code, the pages of vital product data that are its own, without their headers. */
  abstract vitalPages(): [number, Uint8Array][];
  /** In ascending order. */
  abstract modePages(): ModePage[];
  /** The device-specific parameter of the mode parameter header. */
  abstract get modeFlags(): number;
  abstract blockDescriptor(isLong: boolean): Uint8Array;
  abstract save(): SavedState;
  /** It throws `BAD_STATE` and changes nothing, if the state does not fit. */
  abstract restore(state: unknown): void;

  start(task: Task): void {
    const operations: OperationTable<LogicalUnit> = this.operations;
    const found = operations.find(task.code, task.flags & SERVICE_ACTION);
    this.noticeResize();
    // SAM-5, section 5.14: a unit attention takes the place of the next command, which is not carried out.
    if (this.#attentions.size > 0 && !found?.passesAttention) throw this.takeAttention();
    operations.check(found, task);
    const notReady = found.needsMedium ? this.whyNotReady() : undefined;
    if (notReady !== undefined) throw notReady;
    found.start(this, task);
  }

  /** Mode parameters stay. If the write cache came back on, an initiator that had turned it off would lose writes. */
  reset(cause: ResetCause): void {
    this.attend(cause);
  }

  attend(attention: Attention): void {
    this.#attentions.add(attention);
  }

  get firstAttention(): Sense | undefined {
    const first = this.#first();
    return first && ATTENTIONS[first];
  }

  /** As `firstAttention`, and clears it. */
  takeAttention(): Sense | undefined {
    const first = this.#first();
    if (first) this.#attentions.delete(first);
    return first && ATTENTIONS[first];
  }

  protected saveShared(): object {
    return { serial: this.serial, attentions: [...this.#attentions] };
  }

  /** It comes after all other checks, as it changes the unit unless it throws. */
  protected restoreShared(saved: StateReader): void {
    saved.expect("serial", this.serial);
    const attentions = saved.list("attentions", 0, ATTENTION_ORDER.length, (list, index) =>
      list.choice(index, ATTENTION_ORDER),
    );
    this.#attentions.clear();
    for (const attention of attentions) this.attend(attention);
  }

  #first(): Attention | undefined {
    return ATTENTION_ORDER.find((name) => this.#attentions.has(name));
  }
}
