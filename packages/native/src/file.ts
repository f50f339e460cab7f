import { addon, checked, systemError } from "./addon.ts";

/** What direct IO needs addresses (`memory`), and file offsets and lengths (`offset`), to be multiples of. */
export interface Alignment {
  readonly memory: number;
  readonly offset: number;
}

export interface BlockDeviceGeometry {
  readonly size: number;
  readonly sectorSize: number;
  readonly physicalSectorSize: number;
  readonly readOnly: boolean;
}

interface FileCalls {
  directAlignment(fd: number): Alignment;
  blockDeviceGeometry(fd: number): Record<keyof BlockDeviceGeometry, number> | number;
  setLock(fd: number, type: number, start: number, length: number): number;
  testLock(fd: number, type: number, start: number, length: number): number;
  slowCall(kind: number, fd: number, mode: number, offset: number, length: number): Promise<number> | number;
}

const calls = addon<FileCalls>;

const SLOW_CALL = { fallocate: 0, discardBlocks: 1, seek: 2, dropCache: 3 } as const;
const LOCK_TYPE = { shared: 0, exclusive: 1, none: 2 } as const;
const WHENCE = { data: 3, hole: 4 } as const;
const [KEEP_SIZE, PUNCH_HOLE, ZERO_RANGE] = [0x01, 0x02, 0x10];
const [ENXIO, EAGAIN, EACCES] = [-6, -11, -13];

/** Undefined if the kernel does not say, as before Linux 6.1 and on some file systems. */
export function directAlignment(fd: number): Alignment | undefined {
  const alignment = calls().directAlignment(fd);
  return alignment.offset > 0 ? alignment : undefined;
}

export function blockDeviceGeometry(fd: number): BlockDeviceGeometry {
  const geometry = calls().blockDeviceGeometry(fd);
  if (typeof geometry === "number") throw systemError(geometry, "ask for the device's geometry");
  return { ...geometry, readOnly: geometry.readOnly !== 0 };
}

function isGranted(result: number): boolean {
  return result !== EAGAIN && result !== EACCES && checked(result, "lock") === 0;
}

/** Sets an open file description lock, and returns false if another holder is in the way. Length 0 has no end. */
export function trySetLock(fd: number, type: keyof typeof LOCK_TYPE, start: number, length: number): boolean {
  return isGranted(calls().setLock(fd, LOCK_TYPE[type], start, length));
}

/** Whether another open file description has any lock on the byte at `position`. */
export function isLockedByOther(fd: number, position: number): boolean {
  return !isGranted(calls().testLock(fd, LOCK_TYPE.exclusive, position, 1));
}

/** Reserves space for a range and keeps its data. A file grows if the range passes its end, unless `keepSize`. */
export async function allocateRange(fd: number, offset: number, length: number, keepSize: boolean): Promise<void> {
  checked(await calls().slowCall(SLOW_CALL.fallocate, fd, keepSize ? KEEP_SIZE : 0, offset, length), "allocate");
}

export async function punchHole(fd: number, offset: number, length: number): Promise<void> {
  checked(await calls().slowCall(SLOW_CALL.fallocate, fd, PUNCH_HOLE | KEEP_SIZE, offset, length), "punch a hole");
}

/** Makes a range read as zeroes and keeps its space. A file grows if the range passes its end. */
export async function zeroRange(fd: number, offset: number, length: number): Promise<void> {
  checked(await calls().slowCall(SLOW_CALL.fallocate, fd, ZERO_RANGE, offset, length), "zero a range");
}

export async function discardBlocks(fd: number, offset: number, length: number): Promise<void> {
  checked(await calls().slowCall(SLOW_CALL.discardBlocks, fd, 0, offset, length), "discard");
}

/** Where the next data or hole starts, at `offset` or later. Infinity if the file has none. */
export async function seekTo(fd: number, what: keyof typeof WHENCE, offset: number): Promise<number> {
  const result = await calls().slowCall(SLOW_CALL.seek, fd, WHENCE[what], offset, 0);
  return result === ENXIO ? Number.POSITIVE_INFINITY : checked(result, `seek to the next ${what}`);
}

/** Drops a file's clean pages from the page cache. Dirty ones stay, so sync it first. Length 0 has no end. */
export async function dropPageCache(fd: number, offset = 0, length = 0): Promise<void> {
  checked(await calls().slowCall(SLOW_CALL.dropCache, fd, 0, offset, length), "drop the page cache");
}
