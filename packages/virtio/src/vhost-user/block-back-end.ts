import { BlockModel, CONFIG_SPACE_SIZE } from "../block/model.ts";
import { inContext } from "../errors.ts";
import { BackEnd } from "./back-end.ts";
import { Channel } from "./channel.ts";
import type { HandOver } from "./hand-over.ts";
import type { GuestView } from "./in-flight-area.ts";
import { ALL_PROTOCOL_FEATURES, CONFIG_CHANGED } from "./protocol.ts";

const POSITION_WITHOUT_WRAP = 0x7fff;

/** vhost-user-blk, where the size and the cache mode are in a configuration space that the front end reads from us. */
export class BlockBackEnd extends BackEnd<BlockModel> {
  readonly protocolFeatures = ALL_PROTOCOL_FEATURES;
  readonly configSize = CONFIG_SPACE_SIZE;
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
    super(model, log, handOver);
    model.writeback = false;
  }

  override startRing(index: number, kickFd: number): void {
    // A guest that ran elsewhere may have turned the cache off there, which QEMU does not pass on.
    const position = this.ring(index).position ?? 0;
    const hasRunElsewhere = !this.hasDisk || (position & POSITION_WITHOUT_WRAP) !== 0;
    if (this.#isNew && hasRunElsewhere && this.#modeSource !== "guest") {
      this.model.writeThroughUntilFlush(() => this.remember());
      this.remember();
    }
    this.#isNew = false;
    super.startRing(index, kickFd);
    if (this.#modeSource === "nowhere") this.#modeSource = "us";
  }

  readConfig(offset: number, length: number): Uint8Array {
    if (this.#modeSource === "nowhere") {
      this.model.writeback = true;
      this.#isNew = true;
      this.#modeSource = "us";
    }
    const config = this.model.readConfig(offset, length);
    this.#toldSize = this.model.disk.size;
    this.remember();
    return config;
  }

  async writeConfig(offset: number, bytes: Uint8Array): Promise<void> {
    const writeback = BlockModel.writebackIn(offset, bytes);
    if (writeback === undefined) return;
    const switched = this.model.switchCache(writeback);
    this.#modeSource = "guest";
    this.remember();
    await switched;
  }

  setConfigChannel(fd: number): void {
    const channel = new Channel(fd);
    this.#configChannel?.close();
    this.#configChannel = channel;
  }

  /** QEMU drops the news while the device is stopped, so `startRing` repeats it. */
  notifyResize(): boolean {
    if (!this.#configChannel) return false;
    try {
      // The front end answers by reading the configuration. No reply is asked for, so neither can wait for the other.
      this.#configChannel.send(CONFIG_CHANGED, 0, new Uint8Array());
      return this.isRunning;
    } catch (error) {
      this.model.report(inContext("the front end was not told the new size", error, "VIRTIO_PROTOCOL"));
      return false;
    }
  }

  override async close(): Promise<void> {
    this.#configChannel?.close();
    this.#configChannel = undefined;
    await super.close();
  }

  protected tellNewSize(): void {
    if (this.#toldSize !== undefined && this.#toldSize !== this.model.disk.size) this.notifyResize();
  }

  protected get guestView(): GuestView {
    const writeback = this.model.writeback && !this.model.awaitsFlush;
    return { writeback, diskSize: this.#toldSize ?? this.model.disk.size };
  }

  protected adopt({ writeback, diskSize }: GuestView): void {
    this.#toldSize ??= diskSize;
    if (this.#modeSource === "guest" || this.model.awaitsFlush) return;
    this.model.writeback = writeback;
    this.#modeSource = "us";
  }
}
