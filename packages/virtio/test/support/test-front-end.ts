import { GuestMemory, SharedMemory } from "@guestio/guestmem";
import { u64le } from "@guestio/layout";
import { createEventFd, signalEventFd } from "@guestio/native";
import { onTestFinished } from "vitest";
import { scratchFile } from "../../../../test/support/scratch.ts";
import { layOutQueue, serveVhostUser } from "../../src/index.ts";
import { closeAll } from "../../src/vhost-user/channel.ts";
import { FrontEnd } from "../../src/vhost-user/front-end.ts";
import {
  configHeader,
  inFlightDescription,
  memoryRegion,
  PROTOCOL_FEATURES,
  ProtocolFeature,
  Request,
  ringAddresses,
  ringState,
} from "../../src/vhost-user/protocol.ts";
import { recordingDisk } from "./recording-disk.ts";
import { BLK_FLUSH, TestDriver } from "./test-driver.ts";

export const REGION_SIZE = 2 ** 20;
export const HIGH = 2 ** 32;
const QUEUE_SIZE = 16;

export async function startServer(options = {}) {
  const store = recordingDisk();
  const [socket, log] = [scratchFile("socket"), []];
  const server = await serveVhostUser(store.disk, socket, { ...options, log: (line) => log.push(line) });
  onTestFinished(() => {
    store.releaseAll();
    return server.close();
  });
  return { store, socket, log, server };
}

/** A VMM with a region of memory on either side of 4 GiB. Its guest outlives its connections. */
export class TestVmm {
  base = 2n ** 46n;
  regions = [0, HIGH].map((gpa) => ({ gpa, backing: SharedMemory.memfd(REGION_SIZE, { name: `test-region-${gpa}` }) }));
  memory = GuestMemory.fromRanges("test guest", this.regions);
  descriptors = [];
  rings = [];
  #connections = [];

  constructor(features = BLK_FLUSH) {
    this.features = features;
    onTestFinished(async () => {
      for (const { channel } of this.#connections) channel.close();
      closeAll(this.descriptors);
      for (const { backing } of this.regions) await backing.release();
    });
  }

  /** Connects and says nothing. */
  dial(socket) {
    this.frontEnd = new FrontEnd(socket);
    this.#connections.push(this.frontEnd);
    return this.frontEnd;
  }

  async connect(socket, { hasProtocol = true } = {}) {
    this.dial(socket).wantsAcknowledgements = hasProtocol;
    this.hasProtocol = hasProtocol;
    if (hasProtocol) await this.setNumber("SET_PROTOCOL_FEATURES", ProtocolFeature.REPLY_ACK);
    await this.setFeatures();
    await this.sendTable();
    return this;
  }

  setNumber = (name, value, descriptors) => this.frontEnd.request(name, u64le.encode(BigInt(value)), descriptors);
  setState = (name, index, value) => this.frontEnd.request(name, ringState.encode({ index, value }));
  setFeatures = () => this.setNumber("SET_FEATURES", this.features | (this.hasProtocol ? PROTOCOL_FEATURES : 0n));
  sendTable = (regions = this.regions) => this.frontEnd.setMemory(regions.map((region) => this.describe(region)));

  describe({ gpa, backing }) {
    return {
      gpa: BigInt(gpa),
      size: BigInt(backing.size),
      address: this.base + BigInt(gpa),
      fileOffset: 0n,
      fd: backing.fd,
    };
  }

  changeRegion(name, region) {
    const payload = memoryRegion.encode(this.describe(region), new Uint8Array(40), 8);
    return this.frontEnd.request(name, payload, name === "ADD_MEM_REG" ? [region.backing.fd] : []);
  }

  eventFd() {
    this.descriptors.push(createEventFd());
    return this.descriptors.at(-1);
  }

  /** As a guest does when it boots. */
  newDriver(index = 0, size = QUEUE_SIZE) {
    const layout = layOutQueue(index * 4096, size);
    const kick = () => this.rings[index].kick && signalEventFd(this.rings[index].kick);
    const { memory, features } = this;
    this.rings[index] = { driver: new TestDriver({ memory, layout, features, kick, heap: HIGH + index * 2 ** 16 }) };
    return this.rings[index].driver;
  }

  sendAddresses(index = 0) {
    const { layout } = this.rings[index].driver;
    const areas = ["descriptorArea", "driverArea", "deviceArea"].map((area) => [
      area,
      this.base + BigInt(layout[area]),
    ]);
    return this.frontEnd.request("SET_VRING_ADDR", ringAddresses.encode({ index, ...Object.fromEntries(areas) }));
  }

  async startRing(index = 0, { position, enable = this.hasProtocol } = {}) {
    const driver = this.rings[index]?.driver ?? this.newDriver(index);
    const ring = Object.assign(this.rings[index], {
      kick: this.eventFd(),
      call: this.eventFd(),
      error: this.eventFd(),
    });
    await this.setState("SET_VRING_NUM", index, driver.layout.size);
    if (position !== undefined) await this.setState("SET_VRING_BASE", index, position);
    await this.sendAddresses(index);
    await this.setNumber("SET_VRING_ERR", index, [ring.error]);
    await this.setNumber("SET_VRING_KICK", index, [ring.kick]);
    await this.setNumber("SET_VRING_CALL", index, [ring.call]);
    if (enable) await this.setState("SET_VRING_ENABLE", index, 1);
    return driver;
  }

  stopRing = async (index = 0) => ringState.decode(await this.setState("GET_VRING_BASE", index, 0)).value;

  /** Asks for an area the first time, and gives it back from then on. */
  async shareInFlightArea() {
    if (!this.area) {
      const wanted = inFlightDescription.encode({ size: 0n, fileOffset: 0n, queues: 2, queueSize: QUEUE_SIZE });
      this.frontEnd.channel.send(Request.GET_INFLIGHT_FD, 0, wanted);
      this.area = await this.frontEnd.replyTo("GET_INFLIGHT_FD");
      this.descriptors.push(...this.area.descriptors);
    }
    await this.frontEnd.request("SET_INFLIGHT_FD", this.area.payload, this.area.descriptors);
  }

  writeConfig(offset, value) {
    const payload = Buffer.concat([configHeader.encode({ offset, size: 1, flags: 0 }), Uint8Array.of(value)]);
    return this.frontEnd.request("SET_CONFIG", payload);
  }
}
