import type { Disk } from "@guestio/disk";
import type { GuestMemory } from "@guestio/guestmem";
import { expectBytes, expectSame, mostly, noise, plain, rarely, upTo } from "@guestio/testing";
import { DriverQueue, layOutQueue, type Segment, VirtioFeature } from "@guestio/virtio";
import fc from "fast-check";
import { eventually } from "../turns.ts";
import { awkwardNumber, littleEndian, type ValueOf } from "../values.ts";

/*
 *     | queue | indirect table | buffers, with gaps between them |
 */
export const GUEST_SIZE = 2 ** 15;
export const DISK_SIZE = 2 ** 14;
const TABLE_START = 2048;
const BUFFERS_START = 4096;
const GAP = 5;
const SERIAL_LENGTH = 20;

const Type = { read: 0, write: 1, flush: 4, getId: 8, discard: 11, writeZeroes: 13, unknown: 77 } as const;
const Status = { ok: 0, ioError: 1, unsupported: 2 } as const;

export const guestSettings = plain({
  base: fc.constantFrom(0, 2 ** 31 - 4096, 2 ** 32 - 8192, 2 ** 53 - 2 * GUEST_SIZE),
  isPacked: fc.boolean(),
  hasEventIndex: fc.boolean(),
  queueSize: fc.constantFrom(8, 16, 32),
});

export const blockRequest = plain({
  type: mostly(fc.constantFrom("write", "read"), fc.constantFrom(...(Object.keys(Type) as (keyof typeof Type)[])), 2),
  sector: mostly(fc.bigInt(0n, BigInt(DISK_SIZE / 512)), awkwardNumber),
  sectors: fc.nat(12),
  /** Makes the data no whole number of sectors. */
  isRagged: rarely(15),
  /** Where descriptors end, in the two streams of bytes. */
  readableCuts: upTo(3, fc.oneof(fc.nat(17), fc.nat(5000))),
  writableCuts: upTo(3, fc.nat(5000)),
  isIndirect: fc.boolean(),
});

/** A store to the queue's memory that no driver would make. */
export const scribble = plain({
  area: fc.constantFrom("descriptorArea", "driverArea", "deviceArea", "table"),
  offset: fc.oneof(fc.nat(7), fc.nat(63)).map((halfWords) => 2 * halfWords),
  width: fc.constantFrom(2, 4, 8),
  value: fc.oneof(fc.bigInt(0n, 9n), fc.constantFrom(0x80n, 0x81n, 0x84n, 0x86n, 0x8080n), awkwardNumber),
});

export type GuestSettings = ValueOf<typeof guestSettings>;
export type BlockRequest = ValueOf<typeof blockRequest>;

export const featuresOf = ({ isPacked, hasEventIndex }: GuestSettings): bigint =>
  VirtioFeature.VERSION_1 |
  VirtioFeature.INDIRECT_DESC |
  VirtioFeature.BLK_FLUSH |
  (isPacked ? VirtioFeature.RING_PACKED : 0n) |
  (hasEventIndex ? VirtioFeature.EVENT_IDX : 0n);

export function scribbleOn(
  memory: GuestMemory,
  settings: GuestSettings,
  { area, offset, width, value }: ValueOf<typeof scribble>,
): void {
  const start = area === "table" ? settings.base + TABLE_START : layOutQueue(settings.base, settings.queueSize)[area];
  memory.writeAt(start + offset, littleEndian(value, width));
}

export interface Transport {
  kick(): void;
  /** Whether an interrupt has come since the last call. */
  takeInterrupt(): boolean;
}

/** A virtio-blk driver, written from the specification, which knows what each request must do to memory and disk. */
export class Guest {
  readonly #memory: GuestMemory;
  readonly #base: number;
  readonly #queue: DriverQueue;
  readonly #transport: Transport;
  readonly #disk: Disk;
  #sent = 0;

  /** `disk` is the one behind the device, to look at. */
  constructor(memory: GuestMemory, settings: GuestSettings, transport: Transport, disk: Disk) {
    this.#memory = memory;
    this.#base = settings.base;
    this.#queue = new DriverQueue(memory, layOutQueue(settings.base, settings.queueSize), featuresOf(settings));
    this.#transport = transport;
    this.#disk = disk;
  }

  /** Makes a request available, without a kick. */
  offer(request: BlockRequest) {
    const { type, sector, sectors } = request;
    const length = sectors * 512 + Number(request.isRagged);
    const range = Buffer.concat([littleEndian(sector, 8), littleEndian(BigInt(sectors), 8)]);
    const payload =
      type === "write"
        ? noise(++this.#sent, length)
        : type === "discard" || type === "writeZeroes"
          ? range
          : Buffer.alloc(0);
    const sent = Buffer.concat([littleEndian(BigInt(Type[type]), 8), littleEndian(sector, 8), payload]);
    const room = type === "read" ? length : type === "getId" ? SERIAL_LENGTH : 0;

    this.#memory.writeAt(this.#base + BUFFERS_START, noise(++this.#sent, GUEST_SIZE - BUFFERS_START));
    const readable = segmentsBelow(this.#base + GUEST_SIZE, sent.length, request.readableCuts);
    const writable = segmentsBelow(this.#base + GUEST_SIZE / 2, room + 1, request.writableCuts);
    scatter(readable, sent, (gpa, bytes) => this.#memory.writeAt(gpa, bytes));
    const indirectTable = request.isIndirect ? this.#base + TABLE_START : undefined;
    return { id: this.#queue.add({ readable, writable, indirectTable }), writable, payload, room };
  }

  async send(request: BlockRequest): Promise<void> {
    const stored = await this.#stored();
    this.#transport.takeInterrupt();
    const { id, writable, payload, room } = this.offer(request);
    const expected = this.#buffers();
    const { status, data } = outcomeOf(request, stored, payload, room);
    const expect = (gpa: number, bytes: Uint8Array) => expected.set(bytes, gpa - this.#base - BUFFERS_START);
    scatter(writable, data, expect);
    const last = writable.at(-1) as Segment;
    expect(last.gpa + last.length - 1, Uint8Array.of(status));

    if (this.#queue.shouldKick()) this.#transport.kick();
    await eventually(`the interrupt for a ${request.type}`, () => this.#transport.takeInterrupt());
    expectSame(`the answer to a ${request.type}`, this.#queue.takeUsed(), { id, length: data.length + 1 });
    expectSame("a second answer", this.#queue.takeUsed(), undefined);
    expectBytes(`the guest's memory after a ${request.type}`, this.#buffers(), expected);
    expectBytes(`the disk after a ${request.type}`, await this.#stored(), stored);
  }

  #buffers(): Uint8Array {
    const bytes = new Uint8Array(GUEST_SIZE - BUFFERS_START);
    this.#memory.readAt(this.#base + BUFFERS_START, bytes);
    return bytes;
  }

  async #stored(): Promise<Uint8Array> {
    const bytes = new Uint8Array(DISK_SIZE);
    await this.#disk.read(0, bytes);
    return bytes;
  }
}

/** The model of the device. It makes the request's change to `stored`. */
function outcomeOf({ type, sector, sectors }: BlockRequest, stored: Uint8Array, payload: Uint8Array, room: number) {
  const ending = (status: number, data: Uint8Array = new Uint8Array()) => ({ status, data });
  if (type === "unknown") return ending(Status.unsupported);
  if (type === "flush" || type === "getId") return ending(Status.ok, new Uint8Array(room));
  const length = type === "read" ? room : type === "write" ? payload.length : sectors * 512;
  if (length % 512 !== 0 || sector * 512n + BigInt(length) > DISK_SIZE) return ending(Status.ioError);
  const range = stored.subarray(Number(sector) * 512).subarray(0, length);
  if (type === "read") return ending(Status.ok, range);
  range.set(type === "write" ? payload : new Uint8Array(length));
  return ending(Status.ok);
}

/** `length` bytes in pieces, each further below `end` than the one before. */
export function segmentsBelow(end: number, length: number, cuts: readonly number[]): Segment[] {
  const edges = [0, ...cuts.filter((cut) => cut < length).sort((left, right) => left - right), length];
  return edges
    .slice(1)
    .map((edge, index) => ({ gpa: end - edge - GAP * (index + 1), length: edge - (edges[index] ?? 0) }));
}

export function scatter(
  segments: readonly Segment[],
  bytes: Uint8Array,
  put: (gpa: number, bytes: Uint8Array) => void,
): void {
  let done = 0;
  for (const { gpa, length } of segments) {
    put(gpa, bytes.subarray(done, done + length));
    done += length;
  }
}
