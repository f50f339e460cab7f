import { protocolError } from "../errors.ts";
import { CONFIG_SIZE, type ScsiModel } from "../scsi/model.ts";
import { BackEnd } from "./back-end.ts";
import type { HandOver } from "./hand-over.ts";
import type { GuestView, InFlightArea } from "./in-flight-area.ts";
import { ALL_PROTOCOL_FEATURES, ProtocolFeature } from "./protocol.ts";

/** vhost-user-scsi, where the guest learns sizes and cache modes through commands, and of a resize through an event. */
export class ScsiBackEnd extends BackEnd<ScsiModel> {
  /** QEMU keeps this device's configuration itself, and warns of a back end that offers its own. */
  readonly protocolFeatures = ALL_PROTOCOL_FEATURES & ~(ProtocolFeature.CONFIG | ProtocolFeature.BACKEND_REQ);
  readonly configSize = CONFIG_SIZE;
  /** Only the first area can be an earlier server's. Later ones hold what we wrote ourselves. */
  #hasHadArea = false;

  constructor(model: ScsiModel, log: (line: string) => void, handOver: HandOver | undefined) {
    super(model, log, handOver);
    // This front end's guest may have run elsewhere, and turned the cache off there.
    for (const disk of model.disks) if (disk.writeCache === "on") disk.writeCache = "unannounced";
    model.onGuestViewChange = () => this.remember();
  }

  override setArea(open: () => InFlightArea): InFlightArea {
    const area = super.setArea(open);
    this.#hasHadArea = true;
    return area;
  }

  readConfig(offset: number, length: number): Uint8Array {
    return this.model.readConfig(offset, length);
  }

  writeConfig(offset: number, bytes: Uint8Array): void {
    this.model.writeConfig(offset, bytes);
  }

  setConfigChannel(): void {
    throw protocolError("it was not offered");
  }

  notifyResize(): boolean {
    return this.model.notifyResize();
  }

  override async reset(): Promise<void> {
    await super.reset();
    this.model.reset();
  }

  protected tellNewSize(): void {
    this.notifyResize();
  }

  /** The area has room for one disk. So it holds the sum of the sizes, and whether no cache has been turned off. */
  protected get guestView(): GuestView {
    return { writeback: this.model.disks.every((disk) => disk.writeCache !== "off"), diskSize: this.model.toldSize };
  }

  protected adopt({ writeback, diskSize }: GuestView): void {
    if (this.#hasHadArea) return;
    if (!writeback) for (const disk of this.model.disks) disk.writeCache = "off";
    if (diskSize !== this.model.toldSize) this.model.doubtSizes();
  }
}
