import type { Disk } from "@guestio/disk";
import { messageOf } from "@guestio/errors";
import { violation } from "@guestio/testing";
import { Process, type World } from "./world.ts";

/** Opens the same storage each time that it is called. */
export type Opener = (process: Process) => Promise<Disk>;

export interface Running {
  readonly process: Process;
  readonly disk: Disk;
}

const MAX_STARTS = 1000;

/** A program that holds a stack open, and is started again on demand after it has been killed. */
export class Server {
  readonly #world: World;
  readonly #open: Opener;
  #process: Process | undefined;
  #running: Promise<Running> | undefined;
  /** The last stack has let go of all buffers. */
  #ended: Promise<unknown> = Promise.resolve();

  constructor(world: World, open: Opener) {
    this.#world = world;
    this.#open = open;
    world.onPowerCut.processes.push(() => this.kill());
  }

  /** The process that runs or is starting, if there is one. */
  get process(): Process | undefined {
    return this.#process?.isAlive ? this.#process : undefined;
  }

  /** What it gives may have been killed by the time that the caller has it. */
  running(): Promise<Running> {
    this.#running ??= this.#start();
    return this.#running;
  }

  kill(): void {
    this.#process?.kill();
  }

  async #start(): Promise<Running> {
    const world = this.#world;
    let lastError: unknown;
    for (let attempt = 0; attempt < MAX_STARTS; attempt++) {
      await this.#ended;
      const process = new Process();
      const wasCalm = world.isCalm;
      this.#process = process;
      const retries = Math.min(attempt, 1);
      world.retries += retries;
      try {
        const disk = await this.#open(process);
        if (process.isAlive) {
          process.onKill(() => {
            this.#running = undefined;
            this.#bury(disk);
          });
          return { process, disk };
        }
        this.#bury(disk);
      } catch (error) {
        if (wasCalm && process.isAlive) throw error;
        if (process.isAlive) world.observe(error);
        lastError = error;
        process.kill();
      } finally {
        world.retries -= retries;
      }
    }
    throw violation(`a stack does not open again: ${messageOf(lastError)}`);
  }

  /** The stack can reach nothing any more, so closing it only releases its memory. */
  #bury(disk: Disk): void {
    this.#ended = disk.close().catch(() => {});
    this.#world.inBackground(this.#ended);
  }
}
