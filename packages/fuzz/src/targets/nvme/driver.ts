// A machine with an NVMe controller, and a driver for it. The numbers are the specification's, and not the controller's.
import type { Disk } from "@guestio/disk";
import { type GuestMemory, PAGE_SIZE } from "@guestio/guestmem";
import { NvmeController, type NvmeError } from "@guestio/nvme";
import { expectSame } from "@guestio/testing";
import { eventually } from "../turns.ts";
import { littleEndian } from "../values.ts";

export const Register = { maskSet: 0xc, maskClear: 0x10, cc: 0x14, status: 0x1c, aqa: 0x24, asq: 0x28, acq: 0x30 };
export const Admin = {
  deleteSq: 0,
  createSq: 1,
  getLog: 2,
  deleteCq: 4,
  createCq: 5,
  identify: 6,
  abort: 8,
  setFeatures: 9,
  getFeatures: 10,
  event: 12,
};
export const Io = { flush: 0, write: 1, read: 2, writeZeroes: 8, deallocate: 9 };
/** Values of CC, with entries of 64 and 16 bytes. */
export const ENABLED = 0x46_0001;
export const SHUTDOWN = ENABLED | 0x4000;
export const ALL_NAMESPACES = 0xffff_ffff;
export const FUA = 2 ** 30;

const BAR = 0xe000_0000;
const MSIX_BAR = 0xe001_0000;
const ADMIN_QUEUE_SIZE = 8;

export interface Fields {
  readonly opcode: number;
  /** The byte after the opcode. */
  readonly flags?: number;
  readonly nsid?: number;
  readonly prp1?: number | bigint;
  readonly prp2?: number | bigint;
  /** From dword 10 on. */
  readonly dwords?: readonly number[];
}

export interface Answer {
  readonly id: number;
  readonly sq: number;
  readonly sqHead: number;
  /** The type and the code. */
  readonly status: number;
  readonly doNotRetry: boolean;
  readonly result: number;
}

export interface Queue {
  readonly id: number;
  readonly gpa: number;
  readonly size: number;
  /** How many entries the driver has added or taken. */
  count: number;
}

export interface DriverOptions {
  /** Where the queues go, a page each. */
  readonly base?: number;
  readonly usesMsix?: boolean;
  readonly queues?: number;
}

export const halves = (low: number, high: number) => low + high * 2 ** 16;

export class Driver {
  readonly errors: NvmeError[] = [];
  /** The vectors whose messages have come. */
  readonly messages: number[] = [];
  level = false;
  device: NvmeController;
  adminSq: Queue;
  adminCq: Queue;
  readonly memory: GuestMemory;
  readonly #disks: readonly Disk[];
  readonly #options: Required<DriverOptions>;
  #nextId = 0;

  constructor(
    disks: readonly Disk[],
    memory: GuestMemory,
    { base = 0, usesMsix = false, queues = 3 }: DriverOptions = {},
  ) {
    this.memory = memory;
    this.#disks = disks;
    this.#options = { base, usesMsix, queues };
    this.device = this.newController();
    this.adminSq = this.#newQueue(0, 0, ADMIN_QUEUE_SIZE);
    this.adminCq = this.#newQueue(0, 1, ADMIN_QUEUE_SIZE);
  }

  newController(): NvmeController {
    return new NvmeController(this.#disks, {
      memory: this.memory,
      serial: "test",
      queues: this.#options.queues,
      setInterrupt: (level) => {
        this.level = level;
      },
      sendMessage: (_, vector) => void this.messages.push(vector),
      onError: (error) => void this.errors.push(error),
    });
  }

  get(offset: number): number {
    return this.device.read(BAR + offset, 4);
  }

  set(offset: number, value: number): void {
    this.device.write(BAR + offset, 4, value);
  }

  /** The offset of a capability in the configuration space. */
  capability(id: number): number {
    let at = this.device.readConfig(0x34, 1);
    while (at !== 0 && this.device.readConfig(at, 1) !== id) at = this.device.readConfig(at + 1, 1);
    return at;
  }

  maskVector(vector: number, isMasked: boolean): void {
    this.device.write(MSIX_BAR + 16 * vector + 12, 4, Number(isMasked));
  }

  /** What firmware does. */
  enumerate(): void {
    const { device } = this;
    const { usesMsix, queues } = this.#options;
    for (const [index, word] of [BAR, 0, MSIX_BAR, 0].entries()) device.writeConfig(0x10 + 4 * index, 4, word);
    device.writeConfig(0x04, 2, 0b110);
    device.writeConfig(this.capability(0x11) + 2, 2, usesMsix ? 0x8000 : 0);
    for (let vector = 0; vector <= queues; vector++) {
      for (const [index, word] of [0xfee0_0000, 0, vector, 0].entries()) {
        device.write(MSIX_BAR + 16 * vector + 4 * index, 4, word);
      }
    }
  }

  /** It does not wait for the controller to be ready. */
  enable(adminQueueSize = ADMIN_QUEUE_SIZE): void {
    this.adminSq = this.#newQueue(0, 0, ADMIN_QUEUE_SIZE);
    this.adminCq = this.#newQueue(0, 1, adminQueueSize);
    this.set(Register.aqa, halves(ADMIN_QUEUE_SIZE - 1, adminQueueSize - 1));
    for (const [index, { gpa }] of [this.adminSq, this.adminCq].entries()) {
      this.set(Register.asq + 8 * index, gpa % 2 ** 32);
      this.set(Register.asq + 8 * index + 4, Math.floor(gpa / 2 ** 32));
    }
    this.set(Register.cc, ENABLED);
  }

  /** Its vector is its ID. */
  async createCq(id: number, size: number): Promise<Queue> {
    const queue = this.#newQueue(id, 1, size);
    await this.#create(Admin.createCq, queue, halves(0b11, this.#options.usesMsix ? id : 0));
    return queue;
  }

  async createSq(id: number, size: number, cq: Queue): Promise<Queue> {
    const queue = this.#newQueue(id, 0, size);
    await this.#create(Admin.createSq, queue, halves(1, cq.id));
    return queue;
  }

  /** Adds a command without ringing, and gives its ID. */
  add(sq: Queue, { opcode, flags = 0, nsid = 0, prp1 = 0, prp2 = 0, dwords = [] }: Fields): number {
    const id = this.#nextId++ % 2 ** 16;
    const entry = Buffer.alloc(64);
    entry.writeUInt32LE(halves(opcode + 256 * flags, id), 0);
    entry.writeUInt32LE(nsid, 4);
    entry.writeBigUInt64LE(BigInt(prp1), 24);
    entry.writeBigUInt64LE(BigInt(prp2), 32);
    for (const [index, dword] of dwords.entries()) entry.writeUInt32LE(dword, 40 + 4 * index);
    this.memory.writeAt(sq.gpa + 64 * (sq.count++ % sq.size), entry);
    return id;
  }

  ring(sq: Queue): void {
    this.set(0x1000 + 8 * sq.id, sq.count % sq.size);
  }

  submit(sq: Queue, fields: Fields): number {
    const id = this.add(sq, fields);
    this.ring(sq);
    return id;
  }

  /** The next completion, which stays in its queue. */
  peek(cq: Queue): Answer | undefined {
    const entry = Buffer.alloc(16);
    this.memory.readAt(cq.gpa + 16 * (cq.count % cq.size), entry);
    const field = entry.readUInt16LE(14);
    if ((field & 1) === Math.floor(cq.count / cq.size) % 2) return undefined;
    return {
      result: entry.readUInt32LE(0),
      sqHead: entry.readUInt16LE(8),
      sq: entry.readUInt16LE(10),
      id: entry.readUInt16LE(12),
      status: (field >> 1) & 0x7ff,
      doNotRetry: field >= 0x8000,
    };
  }

  take(cq: Queue): Answer | undefined {
    const answer = this.peek(cq);
    if (answer) this.set(0x1004 + 8 * cq.id, ++cq.count % cq.size);
    return answer;
  }

  next(cq: Queue): Promise<Answer> {
    return eventually(`a completion on queue ${cq.id}`, () => this.take(cq));
  }

  admin(fields: Fields): Promise<Answer> {
    this.submit(this.adminSq, fields);
    return this.next(this.adminCq);
  }

  /** The PRP entries for some pages. A list starts at the address `lists[0]`, and goes on in the later ones. */
  describe(pages: readonly number[], offset: number, lists: readonly number[]): { prp1: number; prp2: number } {
    const [first = 0, ...others] = pages;
    if (others.length < 2) return { prp1: first + offset, prp2: others[0] ?? 0 };
    const [start = 0, ...spare] = lists;
    let at = start;
    for (const [index, page] of others.entries()) {
      if ((at + 8) % PAGE_SIZE === 0 && index < others.length - 1) {
        const next = spare.shift() as number;
        this.memory.writeAt(at, littleEndian(BigInt(next), 8));
        at = next;
      }
      this.memory.writeAt(at, littleEndian(BigInt(page), 8));
      at += 8;
    }
    return { prp1: first + offset, prp2: start };
  }

  /** Moves to a new controller, through JSON. The old one has been paused. */
  migrate(): void {
    const text = JSON.stringify(this.device.save());
    const { level } = this;
    this.level = false;
    this.device = this.newController();
    this.device.restore(JSON.parse(text));
    expectSame("the state after a restore", JSON.stringify(this.device.save()), text);
    expectSame("the interrupt line after a restore", this.level, level);
    this.device.resume();
  }

  #newQueue(id: number, kind: 0 | 1, size: number): Queue {
    const gpa = this.#options.base + (2 * id + kind) * PAGE_SIZE;
    this.memory.fillAt(gpa, 0, PAGE_SIZE);
    return { id, gpa, size, count: 0 };
  }

  async #create(opcode: number, { id, size, gpa }: Queue, dword11: number): Promise<void> {
    const { status } = await this.admin({ opcode, prp1: gpa, dwords: [halves(id, size - 1), dword11] });
    expectSame(`the status of making queue ${id}`, status, 0);
  }
}
