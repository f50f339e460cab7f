import { type GuestMemory, PAGE_SIZE } from "@guestio/guestmem";
import { expectBytes, expectSame, noise, plain, upTo, violation } from "@guestio/testing";
import { DriverQueue, layOutQueue, type Segment } from "@guestio/virtio";
import fc from "fast-check";
import { eventually } from "../turns.ts";
import { littleEndian, type ValueOf } from "../values.ts";
import type { Bus } from "../virtio/buses.ts";
import { scatter, segmentsBelow } from "../virtio/guest.ts";

/*
 *     | three queues | indirect table | control request | writable buffers | readable buffers |
 */
export const GUEST_SIZE = 2 ** 15;
const [TABLE_START, CONTROL_START, BUFFERS_START] = [3072, 3584, 4096];
const [CONTROL, EVENTS, REQUESTS] = [0, 1, 2];
const [HEADER_LENGTH, RESPONSE_LENGTH] = [51, 108];
const TAG = 2n ** 40n + 7n;
const RESPONSES: Record<number, string> = { 1: "overrun", 3: "bad target", 9: "failure" };

export const framing = plain({
  readableCuts: upTo(3, fc.oneof(fc.nat(52), fc.nat(3000))),
  writableCuts: upTo(3, fc.oneof(fc.nat(109), fc.nat(3000))),
  isIndirect: fc.boolean(),
});
export type Framing = ValueOf<typeof framing>;
export const WHOLE: Framing = { readableCuts: [], writableCuts: [], isIndirect: false };

export interface Command {
  readonly lun: number;
  readonly cdb: Uint8Array;
  readonly dataOut?: Uint8Array;
  readonly room?: number;
}

export interface Answer {
  /** "good", the name of a response, or the sense key, code and qualifier, as in "5/24/00". */
  readonly outcome: string;
  readonly transferred: number;
  readonly dataIn: Uint8Array;
}

const addressOf = (lun: number) => Uint8Array.of(1, lun >> 8, 0x40, lun & 0xff, 0, 0, 0, 0);
const hex = (byte: number | undefined, digits: number) => byte?.toString(16).padStart(digits, "0");

function outcomeOf(response: Buffer): string {
  const [status, code, sense] = [response.readUInt8(10), response.readUInt8(11), response.subarray(12)];
  const senseLength = response.readUInt32LE(0);
  expectSame("the length of the sense data", senseLength, code === 0 && status === 2 ? 18 : 0);
  expectBytes("what follows the sense data", sense.subarray(senseLength), new Uint8Array(sense.length - senseLength));
  if (code !== 0) return RESPONSES[code] ?? `response ${code}`;
  return status === 0 ? "good" : `${hex(sense[2], 1)}/${hex(sense[12], 2)}/${hex(sense[13], 2)}`;
}

/** A virtio-scsi driver, written from section 5.6 of virtio 1.2. It checks what holds for every command. */
export class Initiator {
  /** A migration replaces it. */
  bus: Bus;
  readonly #memory: GuestMemory;
  readonly #base: number;
  readonly #queues: DriverQueue[];
  #sent = 0;

  constructor(bus: Bus, memory: GuestMemory, base: number, features: bigint) {
    this.bus = bus;
    this.#memory = memory;
    this.#base = base;
    const layouts = [CONTROL, EVENTS, REQUESTS].map((index) => layOutQueue(base + 1024 * index, 16));
    this.#queues = layouts.map((layout) => new DriverQueue(memory, layout, features));
    bus.initialize(features, ...layouts);
  }

  /** `meanwhile` runs once the command has been offered, and is given a way to see whether it has been answered. */
  async send(command: Command, cuts: Framing, meanwhile?: (hasEnded: () => boolean) => Promise<void>): Promise<Answer> {
    const { lun, cdb, dataOut = new Uint8Array(), room = 0 } = command;
    const memory = this.#memory;
    const header = Buffer.concat([addressOf(lun), littleEndian(TAG, 8), new Uint8Array(3), cdb], HEADER_LENGTH);
    const sent = Buffer.concat([header, dataOut]);
    memory.writeAt(this.#base + BUFFERS_START, noise(++this.#sent, GUEST_SIZE - BUFFERS_START));
    const readable = segmentsBelow(this.#base + GUEST_SIZE, sent.length, cuts.readableCuts);
    const writable = segmentsBelow(this.#base + GUEST_SIZE / 2, RESPONSE_LENGTH + room, cuts.writableCuts);
    scatter(readable, sent, (gpa, bytes) => memory.writeAt(gpa, bytes));
    const expected = this.#read(this.#base + BUFFERS_START, GUEST_SIZE - BUFFERS_START);

    const queue = this.#queues[REQUESTS] as DriverQueue;
    queue.add({ readable, writable, indirectTable: cuts.isIndirect ? this.#base + TABLE_START : undefined });
    using log = memory.trackWrites();
    let length: number | undefined;
    const lookForAnswer = () => {
      length ??= queue.takeUsed()?.length;
      return length;
    };
    await meanwhile?.(() => lookForAnswer() !== undefined);
    this.bus.kick(REQUESTS);
    const used = await eventually("the answer to a command", lookForAnswer);

    const written = Buffer.concat(writable.map(({ gpa, length }) => this.#read(gpa, length))).subarray(0, used);
    const marked = new Set(log.take());
    scatter(writable, written, (gpa, bytes) => {
      expected.set(bytes, gpa - this.#base - BUFFERS_START);
      for (const at of bytes.length > 0 ? [gpa, gpa + bytes.length - 1] : []) {
        if (!marked.has(Math.floor(at / PAGE_SIZE))) throw violation(`address ${at} was written and not marked`);
      }
    });
    expectBytes("the guest's memory", this.#read(this.#base + BUFFERS_START, expected.length), expected);
    const outcome = outcomeOf(written.subarray(0, RESPONSE_LENGTH));
    const transferred = room + dataOut.length - written.readUInt32LE(4);
    if (outcome !== "good") expectSame(`the bytes that were moved before ${outcome}`, transferred, 0);
    expectSame("the used length", used, RESPONSE_LENGTH + (room > 0 ? transferred : 0));
    return { outcome, transferred, dataIn: written.subarray(RESPONSE_LENGTH) };
  }

  /** Sends a task management function with the tag that every command has, and gives the response. */
  async manage(subtype: number, lun: number): Promise<number> {
    const request = Buffer.concat([littleEndian(BigInt(subtype) << 32n, 8), addressOf(lun), littleEndian(TAG, 8)]);
    const readable: Segment = { gpa: this.#base + CONTROL_START, length: request.length };
    const writable: Segment = { gpa: readable.gpa + request.length, length: 1 };
    this.#memory.writeAt(readable.gpa, request);
    const queue = this.#queues[CONTROL] as DriverQueue;
    queue.add({ readable: [readable], writable: [writable] });
    this.bus.kick(CONTROL);
    // An answer that comes at once is taken at once, before any command has had time to end.
    if (queue.takeUsed() === undefined) await eventually("the answer to task management", () => queue.takeUsed());
    return this.#memory.readU8(writable.gpa);
  }

  #read(gpa: number, length: number): Uint8Array {
    const bytes = new Uint8Array(length);
    this.#memory.readAt(gpa, bytes);
    return bytes;
  }
}
