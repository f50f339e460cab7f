// The vhost-user protocol, as in QEMU's docs/interop/vhost-user.rst. Its byte order is the host's.
import { field, type Layout, struct, u16le, u32le, u64le } from "@guestio/layout";
import { protocolError } from "../errors.ts";

export const Request = {
  GET_FEATURES: 1,
  SET_FEATURES: 2,
  SET_OWNER: 3,
  RESET_OWNER: 4,
  SET_MEM_TABLE: 5,
  SET_LOG_BASE: 6,
  SET_LOG_FD: 7,
  SET_VRING_NUM: 8,
  SET_VRING_ADDR: 9,
  SET_VRING_BASE: 10,
  GET_VRING_BASE: 11,
  SET_VRING_KICK: 12,
  SET_VRING_CALL: 13,
  SET_VRING_ERR: 14,
  GET_PROTOCOL_FEATURES: 15,
  SET_PROTOCOL_FEATURES: 16,
  GET_QUEUE_NUM: 17,
  SET_VRING_ENABLE: 18,
  SET_BACKEND_REQ_FD: 21,
  GET_CONFIG: 24,
  SET_CONFIG: 25,
  GET_INFLIGHT_FD: 31,
  SET_INFLIGHT_FD: 32,
  RESET_DEVICE: 34,
  GET_MAX_MEM_SLOTS: 36,
  ADD_MEM_REG: 37,
  REM_MEM_REG: 38,
} as const;

export type RequestName = keyof typeof Request;

export function nameOf(request: number): RequestName | undefined {
  return (Object.keys(Request) as RequestName[]).find((name) => Request[name] === request);
}

/** Whether a request has an answer of its own, and so never gets a plain acknowledgement. */
export const isQuestion = (name: RequestName) => name.startsWith("GET_") || name === "SET_LOG_BASE";

/** What a back end sends on its own channel. */
export const CONFIG_CHANGED = 2;

/** The virtio feature bit that says that there are protocol features. */
export const PROTOCOL_FEATURES = 1n << 30n;

/** The feature bit with which a front end turns the dirty log on, for as long as it migrates the guest. */
export const LOG_ALL = 1n << 26n;

export const ProtocolFeature = {
  MQ: 1n << 0n,
  LOG_SHMFD: 1n << 1n,
  REPLY_ACK: 1n << 3n,
  BACKEND_REQ: 1n << 5n,
  CONFIG: 1n << 9n,
  INFLIGHT_SHMFD: 1n << 12n,
  RESET_DEVICE: 1n << 13n,
  CONFIGURE_MEM_SLOTS: 1n << 15n,
} as const;

export const ALL_PROTOCOL_FEATURES = Object.values(ProtocolFeature).reduce((all, feature) => all | feature);

export const VERSION = 1;
export const VERSION_MASK = 3;
export const REPLY = 4;
export const NEED_REPLY = 8;

export const messageHeader = struct("vhost-user header", { request: u32le, flags: u32le, size: u32le });

export const ringState = struct("vring state", { index: u32le, value: u32le });

/** These addresses are in the front end's own process. */
export const ringAddresses = struct(
  "vring addresses",
  { index: u32le, descriptorArea: field(u64le, { offset: 8 }), deviceArea: u64le, driverArea: u64le },
  { size: 40 },
);

/** In the 64 bits that come with a ring's kick, call or error descriptor. */
export const RING_INDEX_MASK = 0xffn;
export const NO_DESCRIPTOR = 0x100n;

/** A table has a count, and a single region has padding, before the first of these. */
export const REGIONS_START = 8;
export const memoryRegion = struct("memory region", { gpa: u64le, size: u64le, address: u64le, fileOffset: u64le });

export const logDescription = struct("log description", { size: u64le, fileOffset: u64le });

/** The bytes follow. */
export const configHeader = struct("config header", { offset: u32le, size: u32le, flags: u32le });

export const inFlightDescription = struct(
  "in-flight description",
  { size: u64le, fileOffset: u64le, queues: u16le, queueSize: u16le },
  { size: 24 },
);

export function decodePayload<Value>(layout: Layout<Value>, payload: Uint8Array, offset = 0): Value {
  if (payload.length >= offset + layout.size) return layout.decode(payload, offset);
  throw protocolError(`its ${payload.length} bytes are fewer than the ${offset + layout.size} that it needs`);
}
