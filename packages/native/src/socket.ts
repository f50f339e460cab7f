import { constants } from "node:os";
import { addon, checked } from "./addon.ts";

interface SocketCalls {
  socketListen(path: Uint8Array): number;
  socketConnect(path: Uint8Array): number;
  socketAccept(fd: number): number;
  socketSend(fd: number, bytes: Uint8Array, descriptors: Uint8Array): number;
  socketReceive(fd: number, bytes: Uint8Array, descriptors: Uint8Array): number;
  socketHungUp(fd: number): number;
  datagramSend(address: Uint8Array, bytes: Uint8Array): number;
  eventCreate(): number;
  eventSignal(fd: number): number;
  eventClear(fd: number): number;
  descriptorUnblock(fd: number): number;
  descriptorClose(fd: number): number;
}

const calls = addon<SocketCalls>;
const WOULD_BLOCK = -constants.errno.EAGAIN;
/** The most descriptors that travel with one message. */
export const MAX_DESCRIPTORS = 32;

/** Makes a Unix socket at `path` that only its owner may connect to. */
export function listenAt(path: string): number {
  return checked(calls().socketListen(Buffer.from(path)), `cannot listen at ${path}`);
}

export function connectTo(path: string): number {
  return checked(calls().socketConnect(Buffer.from(path)), `cannot connect to ${path}`);
}

/** The next waiting connection, if there is one. */
export function acceptFrom(listener: number): number | undefined {
  const fd = calls().socketAccept(listener);
  return fd === WOULD_BLOCK ? undefined : checked(fd, "cannot accept a connection");
}

/** Returns how many bytes the socket had room for. The descriptors travel with them, and stay open here. */
export function sendTo(socket: number, bytes: Uint8Array, descriptors: readonly number[] = []): number {
  const sent = calls().socketSend(socket, bytes, new Uint8Array(Int32Array.from(descriptors).buffer));
  return sent === WOULD_BLOCK ? 0 : checked(sent, "cannot send");
}

/**
 * Returns how many bytes arrived: 0 if the peer has left, and undefined if none has come yet.
 * Descriptors that came with them are added to `descriptors`, and are the caller's to close.
 */
export function receiveFrom(socket: number, into: Uint8Array, descriptors: number[]): number | undefined {
  const arrived = new Int32Array(MAX_DESCRIPTORS).fill(-1);
  const received = calls().socketReceive(socket, into, new Uint8Array(arrived.buffer));
  if (received === WOULD_BLOCK) return undefined;
  if (received === -constants.errno.ECONNRESET) return 0;
  descriptors.push(...arrived.filter((fd) => fd >= 0));
  return checked(received, "cannot receive");
}

/** Whether the peer has left, even if some of what it sent is still unread. */
export function hasHungUp(socket: number): boolean {
  return calls().socketHungUp(socket) > 0;
}

/** An `address` that starts with NUL is in the abstract namespace. */
export function sendDatagram(address: string, bytes: Uint8Array): void {
  checked(calls().datagramSend(Buffer.from(address), bytes), "cannot send a datagram");
}

export function createEventFd(): number {
  return checked(calls().eventCreate(), "cannot make an eventfd");
}

/** Wakes whoever waits on `fd`. One that is too full to take more is signalled already. */
export function signalEventFd(fd: number): void {
  const result = calls().eventSignal(fd);
  if (result < 0 && result !== WOULD_BLOCK) checked(result, `cannot signal descriptor ${fd}`);
}

/** Takes the signals waiting on `fd`, if any. Returns false if it has ended or failed, as a pipe can. */
export function clearEventFd(fd: number): boolean {
  const result = calls().eventClear(fd);
  return result > 0 || result === WOULD_BLOCK;
}

export function makeNonBlocking(fd: number): void {
  checked(calls().descriptorUnblock(fd), `cannot make descriptor ${fd} non-blocking`);
}

/** In a worker, `fs.closeSync` warns of a descriptor that `fs` did not open. */
export function closeDescriptor(fd: number): void {
  calls().descriptorClose(fd);
}
