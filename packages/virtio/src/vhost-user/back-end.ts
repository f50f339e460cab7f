import { BlockModel } from "../block/model.ts";
import { inContext, protocolError } from "../errors.ts";
import { has } from "../features.ts";
import type { Journal } from "../queue/journal.ts";
import type { Channel } from "./channel.ts";
import { DirtyLog } from "./dirty-log.ts";
import { DiskClaim, type HandOver } from "./hand-over.ts";
import type { InFlightArea } from "./in-flight-area.ts";
import { MemoryTable } from "./memory-table.ts";
import { CONFIG_CHANGED, LOG_ALL } from "./protocol.ts";
import { type RingContext, Vring } from "./vring.ts";

/** With this many old tables held by slow requests, the next change waits for them. */
const MAX_RETIRING_TABLES = 8;

const POSITION_WITHOUT_WRAP = 0x7fff;

/** The state of the device for one front end. */
export class BackEnd implements RingContext {
  readonly model: BlockModel;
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
  #configChannel: Channel | undefined;
  /**
   * Where the cache mode came from. A front end that reconnects does not repeat it, and a guest that believes the
   * cache is off never flushes. So the cache is off until we know better.
   */
  #modeSource: "nowhere" | "us" | "guest" = "nowhere";
  /** The front end began by reading the configuration, and no ring has started since. */
  #isNew = false;
  /** The size that the front end last read, if we know. */
  #toldSize: number | undefined;

  constructor(model: BlockModel, log: (line: string) => void, handOver: HandOver | undefined) {
    this.log = log;
    this.model = model;
    model.writeback = false;
    this.#claim = new DiskClaim(handOver, log, () => {
      for (const ring of this.#rings.values()) ring.refresh();
      this.#tellNewSize();
    });
  }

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
    const ring = this.ring(index);
    // A guest that ran elsewhere may have turned the cache off there, which QEMU does not pass on.
    const hasRunElsewhere = !this.hasDisk || ((ring.position ?? 0) & POSITION_WITHOUT_WRAP) !== 0;
    if (this.#isNew && hasRunElsewhere && this.#modeSource !== "guest") {
      this.model.writeThroughUntilFlush(() => this.#remember());
      this.#remember();
    }
    this.#isNew = false;
    ring.start(kickFd);
    this.#claim.acquire();
    if (this.#modeSource === "nowhere") this.#modeSource = "us";
    this.#tellNewSize();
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
    this.#remember();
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
    if (this.#isRunning) throw protocolError("a queue is running");
    const area = open();
    void this.#area?.backing.release();
    this.#area = area;
    const view = area.guestView;
    this.#toldSize ??= view?.diskSize;
    if (view && this.#modeSource !== "guest" && !this.model.awaitsFlush) {
      this.model.writeback = view.writeback;
      this.#modeSource = "us";
    }
    this.#remember();
    return area;
  }

  readConfig(offset: number, length: number): Uint8Array {
    if (this.#modeSource === "nowhere") {
      this.model.writeback = true;
      this.#isNew = true;
      this.#modeSource = "us";
    }
    const config = this.model.readConfig(offset, length);
    this.#toldSize = this.model.disk.size;
    this.#remember();
    return config;
  }

  async writeConfig(offset: number, bytes: Uint8Array): Promise<void> {
    const writeback = BlockModel.writebackIn(offset, bytes);
    if (writeback === undefined) return;
    const switched = this.model.switchCache(writeback);
    this.#modeSource = "guest";
    this.#remember();
    await switched;
  }

  setConfigChannel(channel: Channel): void {
    this.#configChannel?.close();
    this.#configChannel = channel;
  }

  /** Whether the news is on its way to a guest. QEMU drops it while the device is stopped, so `startRing` repeats it. */
  notifyResize(): boolean {
    if (!this.#configChannel) return false;
    try {
      // The front end answers by reading the configuration. No reply is asked for, so neither can wait for the other.
      this.#configChannel.send(CONFIG_CHANGED, 0, new Uint8Array());
      return this.#isRunning;
    } catch (error) {
      this.model.report(inContext("the front end was not told the new size", error, "VIRTIO_PROTOCOL"));
      return false;
    }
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
    this.#configChannel?.close();
    this.#configChannel = undefined;
    await this.setTable(new MemoryTable());
    await Promise.all([...this.#retiring.values(), this.dirtyLog.close(), this.#area?.backing.release()]);
  }

  get #isRunning(): boolean {
    return [...this.#rings.values()].some((ring) => ring.isRunning);
  }

  #tellNewSize(): void {
    if (this.#toldSize !== undefined && this.#toldSize !== this.model.disk.size) this.notifyResize();
  }

  #updateLog(...alsoInUse: MemoryTable[]): void {
    const tables = this.#isLogging ? [this.table, ...this.#retiring.keys(), ...alsoInUse] : [];
    this.dirtyLog.follow(tables.map(({ memory }) => memory));
  }

  #remember(): void {
    const writeback = this.model.writeback && !this.model.awaitsFlush;
    this.#area?.remember({ writeback, diskSize: this.#toldSize ?? this.model.disk.size });
  }
}
