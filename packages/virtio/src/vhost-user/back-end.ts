import { protocolError } from "../errors.ts";
import { has } from "../features.ts";
import type { DeviceModel } from "../model.ts";
import type { Journal } from "../queue/journal.ts";
import { DirtyLog } from "./dirty-log.ts";
import { DiskClaim, type HandOver } from "./hand-over.ts";
import type { GuestView, InFlightArea } from "./in-flight-area.ts";
import { MemoryTable } from "./memory-table.ts";
import { LOG_ALL } from "./protocol.ts";
import { type RingContext, Vring } from "./vring.ts";

/** With this many old tables held by slow requests, the next change waits for them. */
const MAX_RETIRING_TABLES = 8;

/** The state of the device for one front end. A subclass adds what its kind of device tells the guest. */
export abstract class BackEnd<Model extends DeviceModel = DeviceModel> implements RingContext {
  abstract readonly protocolFeatures: bigint;
  abstract readonly configSize: number;
  readonly model: Model;
  readonly log: (line: string) => void;
  readonly dirtyLog = new DirtyLog();
  table = new MemoryTable();
  enablesRings = false;
  readonly #rings = new Map<number, Vring>();
  /** The tables that requests in flight may still use, and when each will be free. */
  readonly #retiring = new Map<MemoryTable, Promise<void>>();
  readonly #claim: DiskClaim;
  #isLogging = false;
  #area: InFlightArea | undefined;

  constructor(model: Model, log: (line: string) => void, handOver: HandOver | undefined) {
    this.log = log;
    this.model = model;
    this.#claim = new DiskClaim(handOver, log, () => {
      for (const ring of this.#rings.values()) ring.refresh();
      this.tellNewSize();
    });
  }

  abstract readConfig(offset: number, length: number): Uint8Array;
  abstract writeConfig(offset: number, bytes: Uint8Array): Promise<void> | void;
  /** Takes over `fd` unless it throws. */
  abstract setConfigChannel(fd: number): void;
  /** Whether the news is on its way to a guest. */
  abstract notifyResize(): boolean;
  /** As `notifyResize`, if the guest's idea of the size is out of date. */
  protected abstract tellNewSize(): void;
  /** What the next server has to know, if this one is killed. */
  protected abstract get guestView(): GuestView;
  /** Takes what an earlier server left. */
  protected abstract adopt(view: GuestView): void;

  get hasDisk(): boolean {
    return this.#claim.isHeld;
  }

  ring(index: number): Vring {
    if (index >= this.model.queues)
      throw protocolError(`there is no queue ${index}, only ${this.model.queues} of them`);
    const ring = this.#rings.get(index) ?? new Vring(index, this);
    this.#rings.set(index, ring);
    return ring;
  }

  journalFor(index: number, size: number): Journal | undefined {
    const journal = this.#area?.journalFor(index, size);
    if (this.#area && !journal) {
      this.log(`queue ${index} of ${size} does not fit the in-flight area, so it cannot survive a kill of the server`);
    }
    return journal;
  }

  forgetJournal(index: number): void {
    this.#area?.forget(index);
  }

  startRing(index: number, kickFd: number): void {
    this.ring(index).start(kickFd);
    this.#claim.acquire();
    this.tellNewSize();
  }

  /** The destination's guest can start once the last ring has stopped, so by then the disk must be free. */
  async stopRing(index: number): Promise<void> {
    const ring = this.ring(index);
    const wasStarted = ring.isStarted;
    await ring.stop();
    if (!wasStarted || [...this.#rings.values()].some((other) => other.isStarted)) return;
    await this.#claim.onStopped(this.#isLogging ? "migration" : "pause");
  }

  setFeatures(features: bigint, enablesRings: boolean): void {
    this.model.acceptFeatures(features);
    this.#isLogging = has(features, LOG_ALL);
    this.#updateLog();
    // The rings of a front end that has not had to enable them stay enabled.
    if (!this.enablesRings) for (const ring of this.#rings.values()) ring.isEnabled ||= ring.isRunning;
    this.enablesRings = enablesRings;
    this.remember();
    for (const ring of this.#rings.values()) ring.refresh();
  }

  /** New requests use `table` at once. A mapping that it drops stays until the requests now in flight have ended. */
  async setTable(table: MemoryTable): Promise<void> {
    const previous = this.table;
    const dropped = previous.droppedBy(table);
    this.table = table;
    this.#updateLog(previous);
    const rings = [...this.#rings.values()];
    for (const ring of rings) ring.refresh();
    if (dropped.length === 0) return;
    const retired = Promise.all(rings.map((ring) => ring.settled())).then(async () => {
      await Promise.allSettled(dropped.map((backing) => backing.release()));
      this.#retiring.delete(previous);
      this.#updateLog();
    });
    this.#retiring.set(previous, retired);
    if (this.#retiring.size > MAX_RETIRING_TABLES) await retired;
  }

  setArea(open: () => InFlightArea): InFlightArea {
    if (this.isRunning) throw protocolError("a queue is running");
    const area = open();
    void this.#area?.backing.release();
    this.#area = area;
    const view = area.guestView;
    if (view) this.adopt(view);
    this.remember();
    return area;
  }

  /** Memory and the cache mode stay: QEMU sends neither again, and goes on showing the guest the mode that it knew. */
  async reset(): Promise<void> {
    await Promise.all([...this.#rings.values()].map((ring) => ring.stop()));
    await this.#claim.onStopped("pause");
    for (const ring of this.#rings.values()) {
      ring.position = undefined;
      ring.isEnabled = false;
    }
    for (let index = 0; index < this.model.queues; index++) this.forgetJournal(index);
    this.model.acceptFeatures(0n);
  }

  /** The journals stay as they are, as the front end may not know where the queues stopped. */
  async close(): Promise<void> {
    await Promise.all([...this.#rings.values()].map((ring) => ring.close()));
    await this.#claim.onStopped("disconnection");
    this.#isLogging = false;
    await this.setTable(new MemoryTable());
    await Promise.all([...this.#retiring.values(), this.dirtyLog.close(), this.#area?.backing.release()]);
  }

  protected get isRunning(): boolean {
    return [...this.#rings.values()].some((ring) => ring.isRunning);
  }

  #updateLog(...alsoInUse: MemoryTable[]): void {
    const tables = this.#isLogging ? [this.table, ...this.#retiring.keys(), ...alsoInUse] : [];
    this.dirtyLog.follow(tables.map(({ memory }) => memory));
  }

  protected remember(): void {
    this.#area?.remember(this.guestView);
  }
}
