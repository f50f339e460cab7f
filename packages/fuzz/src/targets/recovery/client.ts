import { type Disk, roundDown } from "@guestio/disk";
import { messageOf } from "@guestio/errors";
import { violation } from "@guestio/testing";
import { anything, contentsOf, FlushModel } from "./model.ts";
import { type Opener, type Running, Server } from "./server.ts";
import type { Range } from "./site.ts";
import type { World } from "./world.ts";

const KINDS = [
  "write",
  "write",
  "write",
  "write",
  "write",
  "read",
  "read",
  "flush",
  "flush",
  "zero",
  "discard",
] as const;
/** Each level of a stack may owe its caller one report. */
const MAX_FAILED_FLUSHES = 16;
/** What buffers hold before a read, so that one that leaves a hole unfilled is seen. */
const UNREAD = 0xa5;

/** What becomes of a request in the model, once its round is over. */
type Outcome = () => void;

/** Works on a stack as a guest does, in rounds of concurrent requests, and carries on after every failure. */
export class Client {
  readonly #world: World;
  readonly #windows: readonly Range[];
  readonly #server: Server;
  readonly #model = new FlushModel();
  #writes = 0;
  #hasLostPower = false;
  /** Unflushed writes may be gone, in a way that no flush could report. */
  #mustForget = false;
  /** Only the client's own faults are confined to its rounds. */
  #isInRound = false;

  constructor(world: World, open: Opener, windows: readonly Range[]) {
    this.#world = world;
    this.#windows = windows;
    this.#server = new Server(world, open);
    world.faults.push(() => {
      if (this.#isInRound && world.random.chance(0.5)) world.pick([() => this.#kill(), () => this.#cutPower()])();
    });
  }

  async run(rounds: number): Promise<void> {
    const world = this.#world;
    const { disk } = await this.#server.running();
    for (const range of this.#windows)
      this.#model.acknowledge(range.offset, contentsOf(await this.#contents(disk, range)), true);
    for (let round = 0; round < rounds; round++) {
      world.isCalm = false;
      await this.#round(await this.#start());
      if (!this.#hasLostPower && world.random.chance(0.05)) await this.#stop();
      if (this.#hasLostPower) await this.#boot();
    }
    if (world.random.chance(0.6)) await this.#recover();
    if (world.random.chance(0.5)) await this.#close();
    if (world.random.chance(0.6)) this.#cutPower();
    else this.#kill();
    await this.#boot();
  }

  /** A loss between two processes can be reported only if the second was there to see it. */
  async #start(): Promise<Running> {
    const world = this.#world;
    world.silentRestarts++;
    return this.#server.running().finally(() => world.silentRestarts--);
  }

  async #round(running: Running): Promise<void> {
    const world = this.#world;
    const { losses, mayHaveLost } = world;
    const taken: Range[] = [];
    const changes: Promise<Outcome>[] = [];
    const flushes: Promise<boolean>[] = [];
    this.#isInRound = true;
    for (let count = 1 + world.random.below(5); count > 0; count--) {
      const kind = world.pick(KINDS);
      const range = this.#range(running.disk);
      if (kind === "flush") flushes.push(this.#send(running, "flush", (disk) => disk.flush()));
      else if (
        !taken.some(({ offset, length }) => offset < range.offset + range.length && range.offset < offset + length)
      ) {
        taken.push(range);
        changes.push(kind === "read" ? this.#read(running, range, mayHaveLost) : this.#change(running, kind, range));
      }
    }
    if (running.disk.supports("resize") && world.random.chance(0.03)) {
      await this.#send(running, "resize", (disk) => disk.resize(disk.size + world.pick([4096, 2 ** 22])));
    }
    const [outcomes, flushed] = [await Promise.all(changes), await Promise.all(flushes)];
    this.#mustForget ||= !running.process.isAlive && world.mayHaveLost;
    this.#isInRound = false;
    // A flush covers only the rounds before its own, and one that fails speaks for the writes in flight too.
    if (flushed.length > 0 && !flushed.includes(false)) {
      this.#model.flush();
      world.settledLosses = losses;
    }
    for (const outcome of outcomes) outcome();
    if (flushed.includes(false) && running.process.isAlive) this.#model.reportLoss();
    this.#forgetIfDue();
  }

  #forgetIfDue(): void {
    if (this.#mustForget) this.#model.reportLoss();
    this.#mustForget = false;
  }

  #range({ sectorSize }: Disk): Range {
    const { random } = this.#world;
    const window = this.#world.pick(this.#windows);
    const unit = Math.max(sectorSize, this.#world.pick([512, 4096]));
    const start = roundDown(random.below(window.length), unit);
    const length = unit * (1 + random.below(random.chance(0.8) ? 2 : 32));
    return { offset: window.offset + start, length: Math.min(length, window.length - start) };
  }

  /** Gives whether the client heard of a success. */
  async #send({ process, disk }: Running, what: string, send: (disk: Disk) => Promise<void>): Promise<boolean> {
    const world = this.#world;
    world.note(what);
    try {
      await send(disk);
      return process.isAlive;
    } catch (error) {
      if (process.isAlive) world.observe(error);
      world.note(`${what} fails: ${messageOf(error)}`);
      return false;
    }
  }

  async #read(running: Running, { offset, length }: Range, mayHaveLost: boolean): Promise<Outcome> {
    const { scratch } = this.#world;
    const bytes = scratch.bytes(length).fill(UNREAD);
    const what = `read ${length} at ${offset}`;
    const succeeded = await this.#send(running, what, (disk) => disk.read(offset, scratch.buffersOf(bytes)));
    try {
      if (succeeded) this.#model.check(offset, bytes, mayHaveLost || this.#world.mayHaveLost);
    } catch (error) {
      this.#world.condemn(error);
    }
    return () => {};
  }

  async #change(running: Running, kind: "write" | "zero" | "discard", { offset, length }: Range): Promise<Outcome> {
    const { random, scratch } = this.#world;
    const { afterDiscard } = running.disk;
    const fua = kind !== "discard" && random.chance(0.15);
    const keepAllocated = random.chance(0.2);
    const bytes = scratch.bytes(length).fill(0);
    const words = new Int32Array(bytes.buffer, bytes.byteOffset, length / 4);
    for (let at = 0; at < words.length && kind === "write"; at += 128) words[at] = words[at + 127] = ++this.#writes;
    const what = `${kind} ${length} at ${offset}${fua ? " with FUA" : ""}`;
    const succeeded = await this.#send(running, what, (disk) => {
      if (kind === "write") return disk.write(offset, scratch.buffersOf(bytes), { fua });
      return kind === "zero" ? disk.writeZeroes(offset, length, { fua, keepAllocated }) : disk.discard(offset, length);
    });
    if (kind === "discard" && afterDiscard === "unchanged") return () => {};
    const contents = kind === "discard" && afterDiscard !== "zeroes" ? anything(length) : contentsOf(bytes);
    return () => (succeeded ? this.#model.acknowledge(offset, contents, fua) : this.#model.fail(offset, contents));
  }

  async #stop(): Promise<void> {
    const how = this.#world.pick(["close", "kill", "cut"]);
    if (how === "close") await this.#close();
    else if (how === "kill") this.#kill();
    else this.#cutPower();
  }

  async #close(): Promise<void> {
    const running = await this.#start();
    if (await this.#send(running, "close", (disk) => disk.close())) running.process.isForgetful = false;
    this.#kill();
  }

  /** The client carries on as if nothing had happened, unless the process took writes or news of a loss with it. */
  #kill(): void {
    const { process } = this.#server;
    if (!process) return;
    this.#world.note("the top process ends");
    this.#mustForget ||= process.isForgetful || this.#world.mayHaveLost;
    process.kill();
    if (!this.#isInRound) this.#forgetIfDue();
  }

  #cutPower(): void {
    const world = this.#world;
    world.note("the power is cut");
    world.isCalm = this.#hasLostPower = this.#mustForget = true;
    const { processes, media } = world.onPowerCut;
    for (const action of [...processes, ...media]) action();
  }

  /** Opens the stack in calm, which checks its images, and reads all that the client has worked on. */
  async #boot(): Promise<void> {
    const world = this.#world;
    world.isCalm = true;
    await world.backgroundDone();
    if (this.#hasLostPower) world.settledLosses = world.losses;
    this.#hasLostPower = false;
    this.#forgetIfDue();
    const { disk } = await this.#server.running();
    for (const range of this.#windows)
      this.#model.check(range.offset, await this.#contents(disk, range), world.mayHaveLost);
  }

  /** Once nothing fails any more, the stack must work again without being opened anew. */
  async #recover(): Promise<void> {
    const world = this.#world;
    world.isCalm = true;
    await world.backgroundDone();
    const running = await this.#server.running();
    world.wasFull = false;
    for (let failures = 0; !(await this.#send(running, "flush", (disk) => disk.flush())); failures++) {
      this.#model.reportLoss();
      if (world.poisonedFiles > 0 || world.wasFull) return;
      if (failures === MAX_FAILED_FLUSHES) throw violation("flushes go on failing when nothing else does");
    }
    this.#model.flush();
    world.settledLosses = world.losses;
    const range = this.#range(running.disk);
    const failuresBefore = running.disk.counters.errors;
    (await this.#change(running, "write", range))();
    if (running.disk.counters.errors > failuresBefore && !world.wasFull) {
      throw violation("a write fails after a flush has succeeded, when nothing else does");
    }
  }

  async #contents(disk: Disk, { offset, length }: Range): Promise<Uint8Array> {
    const { scratch } = this.#world;
    const bytes = scratch.bytes(length).fill(UNREAD);
    await disk.read(offset, scratch.buffersOf(bytes));
    return bytes;
  }
}
