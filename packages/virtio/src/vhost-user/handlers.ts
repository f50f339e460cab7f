import { u32le, u64le } from "@guestio/layout";
import { MAX_DESCRIPTORS, makeNonBlocking } from "@guestio/native";
import { protocolError } from "../errors.ts";
import { has, VirtioFeature } from "../features.ts";
import { MAX_RING_SIZE } from "../queue/layout.ts";
import type { BackEnd } from "./back-end.ts";
import type { Message } from "./channel.ts";
import { InFlightArea } from "./in-flight-area.ts";
import { MAX_REGIONS, MemoryTable, toSafeInteger } from "./memory-table.ts";
import {
  configHeader,
  decodePayload,
  inFlightDescription,
  LOG_ALL,
  logDescription,
  memoryRegion,
  NO_DESCRIPTOR,
  PROTOCOL_FEATURES,
  REGIONS_START,
  type RequestName,
  RING_INDEX_MASK,
  ringAddresses,
  ringState,
} from "./protocol.ts";

export type Reply = (payload: Uint8Array, descriptors?: readonly number[]) => void;

/** A handler takes the descriptors that it keeps out of the message. */
type Handler = (backEnd: BackEnd, message: Message, reply: Reply) => Promise<void> | void;

/** Each comes with a descriptor. QEMU sends at most 8, and rust-vmm at most 32. */
const MAX_TABLE_REGIONS = MAX_DESCRIPTORS;
const PACKED_START = 0x8000;

/** Cloud Hypervisor before v51 adds 0x100 to the offsets that it reads. No true offset is that large. */
const trueConfigOffset = (offset: number) => (offset >= 0x100 ? offset - 0x100 : offset);

function onlyDescriptor({ descriptors }: Message): number {
  if (descriptors.length !== 1) throw protocolError(`it came with ${descriptors.length} descriptors, not one`);
  return descriptors[0] as number;
}

/** Hands a ring's kick, call or error descriptor to `take`, which keeps it unless it throws. */
function giveRingDescriptor(message: Message, take: (index: number, fd: number | undefined) => void): void {
  const value = decodePayload(u64le, message.payload);
  const fd = value & NO_DESCRIPTOR ? undefined : onlyDescriptor(message);
  if (fd !== undefined) makeNonBlocking(fd);
  take(Number(value & RING_INDEX_MASK), fd);
  if (fd !== undefined) message.descriptors.pop();
}

/** A front end that describes a running ring anew means to start it anew. */
async function stoppedRing(backEnd: BackEnd, index: number) {
  const ring = backEnd.ring(index);
  if (ring.isRunning) {
    await ring.stop();
    backEnd.forgetJournal(index);
  }
  return ring;
}

export const handlers: Record<RequestName, Handler> = {
  SET_OWNER() {},
  RESET_OWNER: (backEnd) => backEnd.reset(),
  RESET_DEVICE: (backEnd) => backEnd.reset(),

  GET_FEATURES: ({ model }, _, reply) => reply(u64le.encode(model.offeredFeatures | PROTOCOL_FEATURES | LOG_ALL)),
  GET_PROTOCOL_FEATURES: ({ protocolFeatures }, _, reply) => reply(u64le.encode(protocolFeatures)),
  GET_QUEUE_NUM: ({ model }, _, reply) => reply(u64le.encode(BigInt(model.queues))),
  GET_MAX_MEM_SLOTS: (_, __, reply) => reply(u64le.encode(BigInt(MAX_REGIONS))),

  SET_FEATURES(backEnd, { payload }) {
    const features = decodePayload(u64le, payload);
    backEnd.setFeatures(features, has(features, PROTOCOL_FEATURES));
  },

  SET_PROTOCOL_FEATURES({ protocolFeatures }, { payload }) {
    const unknown = decodePayload(u64le, payload) & ~protocolFeatures;
    if (unknown) throw protocolError(`the features 0x${unknown.toString(16)} were not offered`);
  },

  SET_MEM_TABLE(backEnd, { payload, descriptors }) {
    const count = decodePayload(u32le, payload);
    if (count > MAX_TABLE_REGIONS) throw protocolError(`a table holds ${MAX_TABLE_REGIONS} regions, not ${count}`);
    const regions = Array.from({ length: count }, (_, index) =>
      decodePayload(memoryRegion, payload, REGIONS_START + index * memoryRegion.size),
    );
    return backEnd.setTable(new MemoryTable().with(regions, descriptors));
  },

  ADD_MEM_REG: (backEnd, { payload, descriptors }) =>
    backEnd.setTable(backEnd.table.with([decodePayload(memoryRegion, payload, REGIONS_START)], descriptors)),

  REM_MEM_REG: (backEnd, { payload }) =>
    backEnd.setTable(backEnd.table.without(decodePayload(memoryRegion, payload, REGIONS_START))),

  SET_LOG_BASE(backEnd, message, reply) {
    const { size, fileOffset } = decodePayload(logDescription, message.payload);
    backEnd.dirtyLog.map(onlyDescriptor(message), size, toSafeInteger(fileOffset, "the file offset"));
    // QEMU takes any answer, and rust-vmm wants this one.
    reply(logDescription.encode({ size, fileOffset }));
  },

  // A back end may signal this descriptor when it has changed the log, and need not.
  SET_LOG_FD() {},

  async SET_VRING_NUM(backEnd, { payload }) {
    const { index, value } = decodePayload(ringState, payload);
    if (value < 1 || value > MAX_RING_SIZE) {
      throw protocolError(`a queue's size must be 1 to ${MAX_RING_SIZE}, not ${value}`);
    }
    (await stoppedRing(backEnd, index)).size = value;
  },

  async SET_VRING_BASE(backEnd, { payload }) {
    const { index, value } = decodePayload(ringState, payload);
    // The upper half is a packed ring's used position, which is the same, as nothing is in flight.
    (await stoppedRing(backEnd, index)).position = value & 0xffff;
  },

  async GET_VRING_BASE(backEnd, { payload }, reply) {
    const { index } = decodePayload(ringState, payload);
    const ring = backEnd.ring(index);
    const wasRunning = ring.isRunning;
    await backEnd.stopRing(index);
    const isPacked = has(backEnd.model.features, VirtioFeature.RING_PACKED);
    const position = ring.position ?? (isPacked ? PACKED_START : 0);
    reply(ringState.encode({ index, value: isPacked ? position * 0x10001 : position }));
    // Only now: had we died before the reply, the journal alone would have known the position.
    if (wasRunning) backEnd.forgetJournal(index);
  },

  SET_VRING_ADDR(backEnd, { payload }) {
    const { index, ...addresses } = decodePayload(ringAddresses, payload);
    const ring = backEnd.ring(index);
    ring.addresses = addresses;
    ring.refresh();
  },

  SET_VRING_ENABLE(backEnd, { payload }) {
    const { index, value } = decodePayload(ringState, payload);
    const ring = backEnd.ring(index);
    ring.isEnabled = value !== 0;
    ring.refresh();
  },

  SET_VRING_KICK: (backEnd, message) =>
    giveRingDescriptor(message, (index, fd) => {
      if (fd === undefined) throw protocolError("a queue without a kick descriptor is not supported");
      backEnd.startRing(index, fd);
    }),
  SET_VRING_CALL: (backEnd, message) => giveRingDescriptor(message, (index, fd) => backEnd.ring(index).setCall(fd)),
  SET_VRING_ERR: (backEnd, message) => giveRingDescriptor(message, (index, fd) => backEnd.ring(index).setError(fd)),

  SET_BACKEND_REQ_FD(backEnd, message) {
    backEnd.setConfigChannel(onlyDescriptor(message));
    message.descriptors.pop();
  },

  GET_CONFIG(backEnd, { payload }, reply) {
    const { offset, size, flags } = decodePayload(configHeader, payload);
    const start = trueConfigOffset(offset);
    // An empty reply is how this request fails.
    if (start + size > backEnd.configSize) return reply(new Uint8Array());
    reply(Buffer.concat([configHeader.encode({ offset, size, flags }), backEnd.readConfig(start, size)]));
  },

  SET_CONFIG(backEnd, { payload }) {
    const { offset, size } = decodePayload(configHeader, payload);
    const bytes = payload.subarray(configHeader.size, configHeader.size + size);
    if (bytes.length < size) throw protocolError(`it has ${bytes.length} of its ${size} bytes`);
    return backEnd.writeConfig(trueConfigOffset(offset), bytes);
  },

  GET_INFLIGHT_FD(backEnd, { payload }, reply) {
    const description = decodeInFlight(payload);
    const { backing } = backEnd.setArea(() => InFlightArea.create(description, backEnd.model.queues));
    const made = { ...description, size: BigInt(backing.size), fileOffset: 0n };
    reply(inFlightDescription.encode(made), [backing.fd as number]);
  },

  SET_INFLIGHT_FD(backEnd, message) {
    const description = decodeInFlight(message.payload);
    backEnd.setArea(() => InFlightArea.map(onlyDescriptor(message), description, backEnd.model.queues));
  },
};

/** Whether its last four bytes of padding are sent depends on the front end's compiler. */
function decodeInFlight(payload: Uint8Array) {
  return decodePayload(inFlightDescription, Buffer.concat([payload, new Uint8Array(4)]));
}
