import { BlockModel } from "../block/model.ts";
import { inContext, protocolError } from "../errors.ts";
import type { Journal } from "../queue/journal.ts";
import type { Channel } from "./channel.ts";
import type { InFlightArea } from "./in-flight-area.ts";
import { MemoryTable } from "./memory-table.ts";
import { CONFIG_CHANGED } from "./protocol.ts";
import { type RingContext, Vring } from "./vring.ts";

/** With this many old tables held by slow requests, the next change waits for them. */
const MAX_RETIRING_TABLES = 8;

/** The state of the device for one front end. */
export class BackEnd implements RingContext {
  readonly model: BlockModel;
  readonly log: (line: string) => void;
  table = new MemoryTable();
  enablesRings = false;
  readonly #rings = new Map<number, Vring>();
  readonly #retiring = new Set<Promise<void>>();
  #area: InFlightArea | undefined;
  #configChannel: Channel | undefined;
  /**
   * Where the cache mode came from. A front end that reconnects does not repeat it, and a guest that believes the
   * cache is off never flushes. So the cache is off until we know better.
   */
  #modeSource: "nowhere" | "us" | "guest" = "nowhere";
  /** The size that the front end last read, if we know. */
  #toldSize: number | undefined;

  constructor(model: BlockModel, log: (line: string) => void) {
    this.log = log;
    this.model = model;
    model.writeback = false;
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
    if (this.#modeSource === "nowhere") this.#modeSource = "us";
    if (this.#toldSize !== undefined && this.#toldSize !== this.model.disk.size) this.notifyResize();
  }

  setFeatures(features: bigint, enablesRings: boolean): void {
    this.model.acceptFeatures(features);
    // The rings of a front end that has not had to enable them stay enabled.
    if (!this.enablesRings) for (const ring of this.#rings.values()) ring.isEnabled ||= ring.isRunning;
    this.enablesRings = enablesRings;
    this.#remember();
    for (const ring of this.#rings.values()) ring.refresh();
  }

  /** New requests use `table` at once. A mapping that it drops stays until the requests now in flight have ended. */
  async setTable(table: MemoryTable): Promise<void> {
    const dropped = this.table.droppedBy(table);
    this.table = table;
    const rings = [...this.#rings.values()];
    for (const ring of rings) ring.refresh();
    if (dropped.length === 0) return;
    const retired = Promise.all(rings.map((ring) => ring.settled())).then(async () => {
      await Promise.allSettled(dropped.map((backing) => backing.release()));
      this.#retiring.delete(retired);
    });
    this.#retiring.add(retired);
    if (this.#retiring.size > MAX_RETIRING_TABLES) await retired;
  }

  setArea(open: () => InFlightArea): InFlightArea {
    if (this.#isRunning) throw protocolError("a queue is running");
    const area = open();
    void this.#area?.backing.release();
    this.#area = area;
    const view = area.guestView;
    this.#toldSize ??= view?.diskSize;
    if (view && this.#modeSource !== "guest") {
      this.model.writeback = view.writeback;
      this.#modeSource = "us";
    }
    this.#remember();
    return area;
  }

  readConfig(offset: number, length: number): Uint8Array {
    if (this.#modeSource === "nowhere") {
      this.model.writeback = true;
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
    this.#configChannel?.close();
    this.#configChannel = undefined;
    await this.setTable(new MemoryTable());
    await Promise.all([...this.#retiring, this.#area?.backing.release()]);
  }

  get #isRunning(): boolean {
    return [...this.#rings.values()].some((ring) => ring.isRunning);
  }

  #remember(): void {
    this.#area?.remember({ writeback: this.model.writeback, diskSize: this.#toldSize ?? this.model.disk.size });
  }
}
