import { type GuestMemory, PAGE_SIZE } from "@guestio/guestmem";
import { expectBytes, expectSame, plain, violation } from "@guestio/testing";
import fc from "fast-check";
import { eventually, passTurns } from "../turns.ts";
import type { ValueOf } from "../values.ts";
import { FLUSH_ALL, type IoDescription, ModelledCommand, SLOT_SIZE } from "./commands.ts";
import { Admin, type Answer, Driver, type Fields, type Queue, Register, SHUTDOWN } from "./driver.ts";
import { Medium } from "./medium.ts";
import { Promises } from "./promises.ts";

/*
 *     | queues, a page each | a slot for each command in flight |
 */
const QUEUES_SIZE = 8 * PAGE_SIZE;
const SLOTS = 7;
export const GUEST_SIZE = QUEUES_SIZE + SLOTS * SLOT_SIZE;
/** No queue can fill, as it has room for every slot. */
const SQ_SIZE = SLOTS + 1;
/** Queues 1 and 2 share a completion queue. */
const CQ_OF = [0, 0, 1];
const [READY, FATAL, SHUTDOWN_COMPLETE] = [1, 2, 8];

export const guestSettings = plain({
  base: fc.constantFrom(0, 2 ** 31 - 4 * PAGE_SIZE, 2 ** 32 - 10 * PAGE_SIZE, 2 ** 52),
  usesMsix: fc.boolean(),
  cqSize: fc.constantFrom(8, 2, 3),
  holds: fc.constantFrom(true, true, false),
  hasFua: fc.boolean(),
});

export const RESETS = ["controller", "function", "machine"] as const;

/** An operating system on two namespaces. It knows what each answer promises, and carries on after any failure. */
export class Guest {
  readonly driver: Driver;
  readonly namespaces: readonly Promises[];
  sqs: Queue[] = [];
  #cqs: Queue[] = [];
  readonly #settings: ValueOf<typeof guestSettings>;
  readonly #inFlight = new Map<number, { command: ModelledCommand; sq: number; slot: number }>();
  #cachesWrites = true;
  #sent = 0;

  constructor(memory: GuestMemory, settings: ValueOf<typeof guestSettings>) {
    const { base, usesMsix, hasFua, holds } = settings;
    const media = [512, 4096].map((sectorSize) => new Medium({ size: 2 ** 14, sectorSize, hasFua }));
    for (const medium of media) medium.holds = holds;
    this.#settings = settings;
    this.namespaces = media.map((medium) => new Promises(medium));
    const disks = media.map(({ disk }) => disk);
    this.driver = new Driver(disks, memory, { base, usesMsix });
  }

  async boot(): Promise<void> {
    const { driver } = this;
    driver.enumerate();
    driver.enable();
    await this.#until("the controller", () => driver.get(Register.status) === READY);
    this.#cqs = [await driver.createCq(1, this.#settings.cqSize), await driver.createCq(2, SQ_SIZE)];
    this.sqs = [];
    for (const index of CQ_OF.keys()) await this.#createSq(index);
    this.#cachesWrites = true;
  }

  send(queue: number, description: IoDescription): void {
    const inFlight = [...this.#inFlight.values()];
    const slots = Array.from({ length: SLOTS }, (_, index) => this.#settings.base + QUEUES_SIZE + index * SLOT_SIZE);
    const slot = slots.find((gpa) => inFlight.every((other) => other.slot !== gpa));
    if (slot === undefined) return;
    const command = new ModelledCommand(description, this.namespaces, this.driver, slot);
    if (inFlight.some((other) => command.racesWith(other.command))) return;
    command.writesThrough = !this.#cachesWrites;
    const sq = this.sqs[queue] as Queue;
    this.#inFlight.set(this.driver.submit(sq, command.prepare(++this.#sent)), { command, sq: sq.id, slot });
  }

  /** Takes the completions, as an interrupt handler does. */
  async reap(): Promise<void> {
    const { driver } = this;
    await passTurns(1);
    const unread = this.#cqs.filter((cq) => driver.peek(cq));
    if (this.#settings.usesMsix) {
      for (const { id } of unread) expectSame(`a message for queue ${id}`, driver.messages.includes(id), true);
    } else {
      expectSame("the interrupt line", driver.level, unread.length > 0);
    }
    this.#takeAll();
    driver.messages.length = 0;
  }

  async drain(): Promise<void> {
    await this.#until("the last completion", () => {
      this.#takeAll();
      return this.#inFlight.size === 0;
    });
  }

  /** Flushes every namespace while nothing else is in flight, and says whether that succeeded. */
  async flushAll(): Promise<boolean> {
    const failures = this.driver.errors.length;
    this.send(0, FLUSH_ALL);
    await this.drain();
    return this.driver.errors.length === failures;
  }

  async switchCache(isOn: boolean, fails: boolean): Promise<void> {
    const setWritesThrough = (value: boolean) => {
      for (const { command } of this.#inFlight.values()) command.writesThrough = value;
      this.#cachesWrites = !value;
    };
    if (isOn) setWritesThrough(false);
    const onFlushed = this.namespaces.map((namespace) => namespace.beginFlush());
    const { status } = await this.#admin({ opcode: Admin.setFeatures, dwords: [6, Number(isOn)] }, fails);
    if (status !== 0) this.#expectFailedMedium("the switch of the cache");
    if (isOn || status !== 0) return;
    setWritesThrough(true);
    for (const flushed of onFlushed) flushed();
  }

  /** Deletes a submission queue, whatever is in flight, and makes it again. */
  async renewQueue(index: number): Promise<void> {
    const { id } = this.sqs[index] as Queue;
    expectSame("the status of a deletion", (await this.#admin({ opcode: Admin.deleteSq, dwords: [id] })).status, 0);
    this.#takeAll();
    for (const [commandId, { sq }] of this.#inFlight) if (sq === id) this.#inFlight.delete(commandId);
    await this.#createSq(index);
  }

  async shutDown(fails: boolean): Promise<void> {
    const { driver } = this;
    const onFlushed = this.namespaces.map((namespace) => namespace.beginFlush());
    driver.set(Register.cc, SHUTDOWN);
    await this.#until(
      "the end of the shutdown",
      () => driver.get(Register.status) & (FATAL | SHUTDOWN_COMPLETE),
      fails,
    );
    this.#expectNoneHeld("a shutdown");
    if (driver.get(Register.status) & FATAL) {
      this.#expectFailedMedium("the shutdown");
      return;
    }
    for (const flushed of onFlushed) flushed();
    for (const { command } of this.#inFlight.values()) command.writesThrough = true;
    this.#takeAll();
  }

  /** Completions that it has not taken are lost. */
  async reset(kind: (typeof RESETS)[number], fails: boolean): Promise<void> {
    const { driver } = this;
    driver.enumerate();
    if (kind === "controller") driver.set(Register.cc, 0);
    else if (kind === "function") driver.device.writeConfig(driver.capability(0x10) + 8, 2, 0x8000);
    else driver.device.reset();
    const queues = this.#queueBytes();
    driver.enumerate();
    await this.#until("the end of the reset", () => (driver.get(Register.status) & READY) === 0, fails);
    this.#expectNoneHeld("a reset", "flush");
    expectSame("the interrupt line after a reset", driver.level, false);
    // A wild driver may have had a read put its data there.
    if (this.#cqs.length > 0) expectBytes("the queues after a reset", this.#queueBytes(), queues);
    this.#inFlight.clear();
    await this.boot();
  }

  async migrate(fails: boolean): Promise<void> {
    await this.pause(fails);
    this.#expectNoneHeld("a pause");
    this.driver.migrate();
  }

  async pause(fails = false): Promise<void> {
    let isPaused = false;
    const pausing = this.driver.device.pause().finally(() => {
      isPaused = true;
    });
    await this.#until("the pause", () => isPaused, fails);
    await pausing;
  }

  /** The driver is about to do what no model can follow. Only a reset ends that. */
  goWild(): void {
    for (const namespace of this.namespaces) namespace.forget();
    this.#inFlight.clear();
    this.#cqs = [];
  }

  async #createSq(index: number): Promise<void> {
    this.sqs[index] = await this.driver.createSq(index + 1, SQ_SIZE, this.#cqs[CQ_OF[index] as number] as Queue);
  }

  #admin(fields: Fields, fails = false): Promise<Answer> {
    const { driver } = this;
    driver.submit(driver.adminSq, fields);
    return this.#until("an admin completion", () => driver.take(driver.adminCq), fails);
  }

  /** The media end their newest requests first, and only once the controller has had its chance to go on without them. */
  #until<Value>(what: string, look: () => Value | undefined | false | 0, failsFlush = false): Promise<Value> {
    let turns = 0;
    let failures = Number(failsFlush);
    return eventually(what, () => {
      const value = look();
      if (value || ++turns % 2 === 1) return value || undefined;
      for (const { medium } of this.namespaces) {
        const fails = medium.held.at(-1)?.request.kind === "flush" && failures-- > 0;
        medium.release(medium.held.length - 1, fails);
      }
      return undefined;
    });
  }

  /** Taking one can make room for another, which may end at once. */
  #takeAll(): void {
    for (const cq of this.#cqs) {
      for (let answer = this.driver.take(cq); answer; answer = this.driver.take(cq)) this.#finish(answer);
    }
  }

  #finish(answer: Answer): void {
    const { command, sq } = this.#inFlight.get(answer.id) ?? {};
    if (!command || sq !== answer.sq) throw violation(`queue ${answer.sq} has no command ${answer.id} to answer`);
    this.#inFlight.delete(answer.id);
    if (command.finish(answer)) {
      for (const target of command.targets) target.noteLoss();
      for (const { command: other } of this.#inFlight.values()) {
        other.mayBeLost ||= other.targets.some((target) => command.targets.includes(target));
      }
    }
    for (const target of command.targets) target.checkDurable();
  }

  #queueBytes(): Uint8Array {
    const bytes = new Uint8Array(QUEUES_SIZE);
    this.driver.memory.readAt(this.#settings.base, bytes);
    return bytes;
  }

  #expectNoneHeld(after: string, allowed?: string): void {
    const kinds = this.namespaces.flatMap(({ medium }) => medium.held.map(({ request }) => request.kind));
    const unexpected = kinds.filter((kind) => kind !== allowed);
    expectSame(`the requests in flight after ${after}`, unexpected, []);
  }

  #expectFailedMedium(what: string): void {
    if (!this.namespaces.some(({ medium }) => medium.hasFailed)) throw violation(`${what} failed for no reason`);
  }
}
