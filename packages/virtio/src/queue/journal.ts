/*
 * What a device needs to carry on after being killed, kept in memory that outlives it: its used position, and a copy
 * of every chain that it has taken and not answered. The copy matters for a packed ring, where answers overwrite the
 * descriptors of chains that are still in flight. The available position follows from the two.
 *
 * Each change takes effect with one aligned store, so the journal makes sense wherever the process stops. The stores
 * need no barriers: their only reader starts after the writer has ended, and then sees all that were made.
 */
import { type GuestMemory, PlainAccess } from "@guestio/guestmem";
import { f64le, struct, u16le, u32le } from "@guestio/layout";
import { badQueue } from "../errors.ts";
import { Offer, tailOf } from "./descriptor.ts";
import type { QueueLayout } from "./layout.ts";
import type { Ring } from "./ring.ts";

const header = struct("journal header", {
  /** The queue's size. Zero means that the journal says nothing, however the rest looks. */
  size: u32le,
  /** The used position, and above it one more than the entry whose answer is being published, or zero. */
  progress: u32le,
  descriptorArea: f64le,
  firstPosition: u32le,
  /** Positions that the transport skipped at the start, which no chain accounts for. */
  skipped: u32le,
});

const entry = struct("journal entry", {
  gpa: f64le,
  length: u32le,
  flags: u16le,
  next: u16le,
  /** These three count only in the first entry of a chain. */
  id: u16le,
  descriptors: u16le,
  inFlight: u32le,
});

const SIZE = header.offsetOf("size");
const PROGRESS = header.offsetOf("progress");
const IN_FLIGHT = entry.offsetOf("inFlight");

/** An entry on its way to the journal, as words and as its first field. */
const entryWords = new Uint32Array(entry.size / 4);
const entryGpa = new Float64Array(entryWords.buffer, entry.offsetOf("gpa"), 1);
const LENGTH_WORD = entry.offsetOf("length") / 4;
const FLAGS_AND_NEXT_WORD = entry.offsetOf("flags") / 4;
const ID_AND_DESCRIPTORS_WORD = entry.offsetOf("id") / 4;

/** An offer, and the first of the entries that hold it. */
export interface RecordedOffer {
  readonly offer: Offer;
  readonly journalEntry: number;
}

export interface QueueState {
  readonly available: number;
  readonly used: number;
  readonly unanswered: RecordedOffer[];
}

export class Journal {
  static lengthFor(queueSize: number): number {
    return header.size + queueSize * entry.size;
  }

  /** The largest ring that it has room for. */
  readonly capacity: number;
  readonly #memory: GuestMemory;
  readonly #plain: PlainAccess;
  readonly #start: number;
  /** Our own copy of each entry's `next`, as the front end can write the journal. It links the free entries too. */
  readonly #next: Uint16Array;
  #firstFree = 0;
  /** How many chains in flight `open` found. */
  recovered = 0;

  constructor(memory: GuestMemory, start: number, capacity: number) {
    this.#memory = memory;
    this.#plain = new PlainAccess(memory);
    this.#next = new Uint16Array(capacity);
    this.#start = start;
    this.capacity = capacity;
  }

  /** The state that an earlier device left for this queue. Without one, starts afresh from `position`. */
  open(ring: Ring, { size, descriptorArea }: QueueLayout, position: number): QueueState {
    if (size > this.capacity) throw badQueue(`a queue of ${size} does not fit an in-flight area for ${this.capacity}`);
    const { firstPosition } = ring;
    const found = header.read(this.#memory, this.#start);
    const isSameQueue =
      found.size === size && found.descriptorArea === descriptorArea && found.firstPosition === firstPosition;
    const recovered = isSameQueue ? this.#recover(ring, found.progress, found.skipped) : undefined;
    if (recovered) return recovered;

    const { available, used } = ring.resumeAt(position);
    this.forget();
    this.#memory.fillAt(this.#entryAt(0), 0, size * entry.size);
    const skipped = ring.distance(used, available);
    header.write(this.#memory, this.#start, { size: 0, progress: used, descriptorArea, firstPosition, skipped });
    this.#memory.writeU32(this.#start + SIZE, size);
    for (let index = 0; index < size; index++) this.#release(index, index);
    return { available, used, unanswered: [] };
  }

  /** For when the transport has been told where the queue stopped, and is the one to say where it starts. */
  forget(): void {
    this.#memory.writeU32(this.#start + SIZE, 0);
  }

  /** Records an offer and gives its first entry. The caller never has more descriptors in flight than the queue holds. */
  record(offer: Offer): number {
    const first = this.#firstFree;
    entryWords[ID_AND_DESCRIPTORS_WORD] = tailOf(offer.id, offer.count);
    for (let at = 0; at < offer.count; at++) {
      const { gpa, length, flags } = offer.at(at);
      const index = this.#firstFree;
      this.#firstFree = this.#next[index] as number;
      entryGpa[0] = gpa;
      entryWords[LENGTH_WORD] = length;
      entryWords[FLAGS_AND_NEXT_WORD] = tailOf(flags, this.#firstFree);
      this.#plain.writeWords(this.#entryAt(index), entryWords);
    }
    this.#setInFlight(first, 1);
    return first;
  }

  beforeAnswer(first: number, used: number): void {
    this.#plain.writeU32(this.#start + PROGRESS, tailOf(used, first + 1));
  }

  afterAnswer(first: number, descriptors: number, used: number): void {
    this.#setInFlight(first, 0);
    this.#plain.writeU32(this.#start + PROGRESS, used);
    let last = first;
    for (let at = 1; at < descriptors; at++) last = this.#next[last] as number;
    this.#release(first, last);
  }

  /** Frees the entries that are linked from `first` to `last`. */
  #release(first: number, last: number): void {
    this.#next[last] = this.#firstFree;
    this.#firstFree = first;
  }

  #recover(ring: Ring, progress: number, skipped: number): QueueState | undefined {
    let used = progress & 0xffff;
    const answering = (progress >>> 16) - 1;
    ring.resumeAt(used);
    const wasPublished = ring.wasPublished(used);
    if (wasPublished === undefined) return undefined;
    if (answering >= ring.size || skipped > ring.size) throw damaged();
    if (answering >= 0 && wasPublished) {
      const { descriptors } = entry.read(this.#memory, this.#entryAt(answering));
      if (descriptors > ring.size) throw damaged();
      used = ring.advance(used, ring.stepsOf(descriptors));
      this.#setInFlight(answering, 0);
    }
    this.#memory.writeU32(this.#start + PROGRESS, used);

    const free = new Set(Array.from({ length: ring.size }, (_, index) => index));
    const unanswered = [...free].flatMap((index) => this.#offerAt(index, free) ?? []);
    for (const index of free) this.#release(index, index);
    this.recovered = unanswered.length;
    let available = ring.advance(used, skipped);
    for (const { offer } of unanswered) available = ring.advance(available, ring.stepsOf(offer.count));
    return { available, used, unanswered };
  }

  /** The chain in flight that starts at an entry, if one does. Its entries are taken from `free`. */
  #offerAt(first: number, free: Set<number>): RecordedOffer | undefined {
    const head = entry.read(this.#memory, this.#entryAt(first));
    if (!head.inFlight) return undefined;
    const offer = new Offer();
    offer.id = head.id;
    let index = first;
    do {
      if (!free.delete(index)) throw damaged();
      const { gpa, length, flags, next } = entry.read(this.#memory, this.#entryAt(index));
      if (gpa < 0 || !Number.isSafeInteger(gpa) || !Number.isSafeInteger(gpa + length)) throw damaged();
      offer.add(gpa, length, flags);
      this.#next[index] = next;
      index = next;
    } while (offer.count < head.descriptors);
    return { offer, journalEntry: first };
  }

  #setInFlight(index: number, value: number): void {
    this.#plain.writeU32(this.#entryAt(index) + IN_FLIGHT, value);
  }

  #entryAt(index: number): number {
    return this.#start + header.size + index * entry.size;
  }
}

const damaged = () => badQueue("its in-flight area is damaged");
