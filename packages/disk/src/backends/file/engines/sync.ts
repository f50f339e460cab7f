import { fdatasyncSync, readvSync, writevSync } from "node:fs";
import { addonProblem, BlockingIo } from "@guestio/native";
import { type Engine, errnoOf, type Operation } from "./engine.ts";

/** Makes each call on this thread, which stands still until the call returns. */
export class SyncEngine implements Engine {
  readonly name = "sync";
  readonly #native = addonProblem() === undefined ? new BlockingIo() : undefined;

  start(operation: Operation): void {
    operation.completed(this.perform(operation));
  }

  /** Gives the byte count, or the negative errno. */
  perform({ isWrite, fd, offset, pieces }: Operation): number {
    if (this.#native !== undefined) return this.#native.transfer(isWrite, fd, offset, pieces);
    try {
      return (isWrite ? writevSync : readvSync)(
        fd,
        pieces.map((piece) => piece.bytes),
        offset,
      );
    } catch (error) {
      return errnoOf(error);
    }
  }

  async dataSync(fd: number): Promise<void> {
    this.dataSyncNow(fd);
  }

  dataSyncNow(fd: number): void {
    fdatasyncSync(fd);
  }
}
